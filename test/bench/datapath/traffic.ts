import { spawn } from "node:child_process";
import { once } from "node:events";
import { readSync, writeSync } from "node:fs";
import { createServer } from "node:net";
import { connectTcp, within } from "../../../controller/cli/demo/sockets.ts";
import { eventually } from "../../support/eventually.ts";
import type { Namespace } from "../../support/namespace.ts";

/** A server, and the address at which it is called. */
export interface Pod {
  namespace: Namespace;
  address: string;
}

export const PORTS = { iperf: 5201, roundTrips: 7008, exchanges: 7009, connections: 7010 };
const ROUND_TRIPS = 1000;
const TRANSFER = "400M";

/** Gives a way to measure gigabits a second, over one TCP connection. */
export async function throughput(client: Pod, { namespace, address }: Pod): Promise<() => Promise<number>> {
  const server = namespace.start(["iperf3", "--server", "--forceflush"]);
  let runs = 0;
  return async () => {
    // It opens its port anew after each run.
    await eventually(() => server.log().split("Server listening").length > runs + 1);
    runs++;
    const report = await client.namespace.run(["iperf3", "--client", address, "--bytes", TRANSFER, "--json"]);
    return JSON.parse(report).end.sum_received.bits_per_second / 1e9;
  };
}

/** Gives a way to measure requests a second: one byte each way on one connection, with `cat` as the server. */
export async function requestRate(client: Pod, { namespace, address }: Pod): Promise<() => number> {
  const listener = createServer({ pauseOnConnect: true, noDelay: true });
  within(namespace.path, () => listener.listen({ port: PORTS.roundTrips, exclusive: true }));
  await once(listener, "listening");
  const socket = connectTcp(client.namespace.path, address, PORTS.roundTrips);
  const [[accepted]] = await Promise.all([once(listener, "connection"), once(socket, "connect")]);
  const echo = spawn("cat", { stdio: [accepted, accepted, "inherit"] });
  listener.close();
  namespace.scope.defer(() => {
    echo.kill();
    for (const end of [socket, accepted]) end.destroy();
  });
  // Plain blocking calls, since an event loop would hide the kernel's share of the work.
  const handle = Reflect.get(socket, "_handle");
  handle.readStop();
  handle.setBlocking(true);
  const byte = Buffer.alloc(1);
  return () => {
    const started = performance.now();
    for (let trip = 0; trip < ROUND_TRIPS; trip++) {
      writeSync(handle.fd, byte);
      if (readSync(handle.fd, byte) !== 1) throw new Error("the server closed the connection");
    }
    return (ROUND_TRIPS * 1000) / (performance.now() - started);
  };
}
