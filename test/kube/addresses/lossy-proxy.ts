import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, request } from "node:https";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream";
import type { Scope } from "../../support/index.ts";

/**
 * Stands between a client and the API server of a loopback kubeconfig, and gives its own URL. Every request gets
 * through, but one that `loses` picks is answered with 504, as by a load balancer that timed out.
 */
export async function lossyProxy(scope: Scope, kubeconfig: string, loses: (method: string, path: string) => boolean) {
  const { server: upstream } = JSON.parse(readFileSync(kubeconfig, "utf8")).clusters[0].cluster;
  const [cert, key] = ["crt", "key"].map((end) => readFileSync(join(dirname(kubeconfig), `apiserver.${end}`)));
  const server = createServer({ cert, key }, (asked, answer) => {
    const { method, url, headers } = asked;
    const sent = request(`${upstream}${url}`, { method, headers, ca: cert }, (real) => {
      if (loses(method, url)) return real.resume().on("end", () => answer.writeHead(504).end("upstream timed out"));
      answer.writeHead(real.statusCode, real.headers).flushHeaders();
      pipeline(real, answer, () => {});
    });
    asked.pipe(sent.on("error", () => answer.destroy()));
  });
  await once(server.listen({ host: "127.0.0.1", port: 0 }), "listening");
  scope.defer(() => server.close().closeAllConnections());
  return `https://localhost:${server.address().port}`;
}
