import { once } from "node:events";
import { createServer } from "node:net";
import { connectTcp, within } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/index.ts";

/** How long `bytes` take to arrive over one TCP connection. */
export async function secondsToSend(from: Namespace, to: Namespace, address: string, bytes: number): Promise<number> {
  const server = createServer();
  within(to.path, () => server.listen({ port: 0, exclusive: true }));
  to.scope.defer(() => void server.close());
  await once(server, "listening");
  const started = performance.now();
  const client = connectTcp(from.path, address, server.address().port).end(Buffer.alloc(bytes));
  from.scope.defer(() => client.destroy());
  const [connection] = await once(server, "connection");
  let received = 0;
  for await (const chunk of connection) received += chunk.length;
  client.destroy();
  if (received !== bytes) throw new Error(`${received} of ${bytes} bytes arrived`);
  return (performance.now() - started) / 1000;
}
