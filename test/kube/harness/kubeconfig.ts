import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/namespace.ts";

export interface User {
  token: string;
  as?: string;
  "as-groups"?: string[];
}

/** Writes a kubeconfig into `dir`, which holds the API server's certificate, and gives its path. */
export function writeKubeconfig(dir: string, server: string, user: User): string {
  const path = join(dir, `${randomUUID()}.kubeconfig`);
  const config = {
    apiVersion: "v1",
    kind: "Config",
    clusters: [{ name: "test", cluster: { server, "certificate-authority": join(dir, "apiserver.crt") } }],
    users: [{ name: "test", user }],
    contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
    "current-context": "test",
  };
  writeFileSync(path, JSON.stringify(config));
  return path;
}

/** Relays a free port on this process's loopback to a port in a namespace, and gives the free port. */
export async function relay(namespace: Namespace, port: number): Promise<number> {
  const signal = namespace.scope.signal();
  const server = createServer({ noDelay: true }, (client) => {
    // Either end's failure closes the other, which is all that a client of the real port would see.
    pipeline(client, connectTcp(namespace.path, "127.0.0.1", port), client, () => client.destroy());
  });
  await once(server.listen({ host: "127.0.0.1", port: 0, signal }), "listening");
  return (server.address() as AddressInfo).port;
}
