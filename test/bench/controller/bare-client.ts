import { readFileSync } from "node:fs";
import { Agent, request } from "node:https";
import { buffer } from "node:stream/consumers";
import { connect } from "node:tls";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import type { ControlPlane } from "../../kube/harness/control-plane.ts";

/** As many as the controller has under way. */
const AT_ONCE = 32;

/** The least that can talk to the API server: connections that are kept alive, and answers that are not parsed. */
export function bareClient(plane: ControlPlane) {
  const { clusters, users } = JSON.parse(readFileSync(plane.kubeconfig, "utf8"));
  const ca = readFileSync(clusters[0].cluster["certificate-authority"]);
  const { hostname: host, port } = new URL(plane.server);
  const agent = new Agent({ keepAlive: true });
  agent.createConnection = () => connect({ ca, host, socket: connectTcp(plane.namespace.path, host, Number(port)) });
  plane.scope.defer(() => agent.destroy());

  return async (method: string, path: string, body?: object): Promise<Buffer> => {
    const headers = {
      Authorization: `Bearer ${users[0].user.token}`,
      "Content-Type": method === "PATCH" ? "application/strategic-merge-patch+json" : "application/json",
    };
    const response = await new Promise((resolve, reject) =>
      request(`${plane.server}${path}`, { method, headers, agent }, resolve)
        .on("error", reject)
        .end(JSON.stringify(body)),
    );
    const answer = await buffer(response);
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${answer}`);
    return answer;
  };
}

export async function inParallel<T>(items: T[], action: (item: T) => Promise<unknown>): Promise<void> {
  const queue = items.values();
  await Promise.all(
    Array.from({ length: AT_ONCE }, async () => {
      for (const item of queue) await action(item);
    }),
  );
}
