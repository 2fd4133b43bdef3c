// Traffic that runs through a whole upgrade, with every datagram numbered.
//
// Senders and servers share this process's event loop, which reads every socket between two sends. A loaded machine
// therefore slows the traffic and never overflows a buffer: a datagram with no answer was dropped by the network.
import type { Socket } from "node:dgram";
import { isIPv6 } from "node:net";
import { createInterface } from "node:readline";
import { bindUdp, connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { ECHO_PORT, eventually, type Namespace, probe, type Scope } from "../../support/index.ts";
import { TIMEOUT_MS } from "./cluster.ts";

const INTERVAL_MS = 20;
/** Every so many datagrams, one opens a new connection, and a line goes over TCP. */
const NEW_CONNECTION_EVERY = 5;
/** Half an hour of traffic, longer than any run. */
const MAX_TICKS = 90_000;
const STRAGGLERS_MS = 10_000;

export interface Path {
  name: string;
  from: Namespace;
  to: string;
  port?: number;
  /** The source address that the server must see. By default, whichever it sees first. */
  seenAs?: string;
}

/** Waits until a path carries both protocols, and gives the source address that the server sees. */
export function awaitPath({ name, from, to, port = ECHO_PORT, seenAs }: Path): Promise<string> {
  return eventually(async () => {
    const seen = await probe(from, "udp", to, { port, timeoutMs: 500 });
    if (seen !== (seenAs ?? seen)) throw new Error(`the server saw ${seen}, and not ${seenAs}`);
    await probe(from, "tcp", to, { port });
    return seen;
  }, TIMEOUT_MS).catch((cause) => {
    throw new Error(`${name}: ${cause.message}`, { cause });
  });
}

/** One TCP connection and one UDP flow that last, and a stream of new UDP flows, which meet NAT and policy afresh. */
async function openFlow(scope: Scope, path: Path) {
  const { name, from, to, port = ECHO_PORT } = path;
  const source = await awaitPath(path);
  const faults = new Set<string>();
  const unanswered = { UDP: new Map<number, Date>(), TCP: new Map<number, Date>() };
  const sockets = new Set<Socket>();

  function answered(protocol: "UDP" | "TCP", answer: string): void {
    const [seen, tick] = answer.split(" ");
    unanswered[protocol].delete(Number(tick));
    if (seen !== source) faults.add(`${protocol} came from ${seen}, and not ${source}`);
  }

  function openUdp(): Socket {
    const socket = bindUdp(from.path, isIPv6(to) ? 6 : 4);
    sockets.add(socket);
    return socket.on("message", (data) => answered("UDP", String(data)));
  }

  function openUdpOnce(): Socket {
    const socket = openUdp();
    return socket.once("message", () => sockets.delete(socket.close()));
  }

  const udp = openUdp();
  const tcp = connectTcp(from.path, to, port).on("close", () => faults.add("the TCP connection closed"));
  createInterface({ input: tcp })
    .on("line", (line) => answered("TCP", line))
    .on("error", (error) => faults.add(`TCP: ${error.message}`));
  scope.defer(() => {
    tcp.destroy();
    for (const socket of sockets) socket.close();
  });

  return {
    send(tick: number): void {
      const isNew = tick % NEW_CONNECTION_EVERY === 0;
      unanswered.UDP.set(tick, new Date());
      (isNew ? openUdpOnce() : udp).send(String(tick), port, to, (error) => error && faults.add(error.message));
      if (!isNew || !tcp.writable) return;
      unanswered.TCP.set(tick, new Date());
      tcp.write(`${tick}\n`);
    },
    awaits: (last: number) => Object.values(unanswered).some((ticks) => ticks.keys().some((tick) => tick <= last)),
    /** Gives what went wrong up to that tick, and forgets it. */
    takeFaults(last: number): string[] {
      for (const [protocol, ticks] of Object.entries(unanswered)) {
        const lost = [...ticks].filter(([tick]) => tick <= last);
        if (lost.length > 0) faults.add(`${lost.length} lost over ${protocol}, from ${lost[0][1].toISOString()}`);
        for (const [tick] of lost) ticks.delete(tick);
      }
      const lines = [...faults].map((fault) => `${name}: ${fault}`);
      faults.clear();
      return lines;
    },
  };
}

/** Sends on every path until the scope closes. Nothing may ever arrive by the `denied` paths. */
export async function startTraffic(scope: Scope, paths: Path[], denied: Path[]) {
  const flows = await Promise.all(paths.map((path) => openFlow(scope, path)));
  const breaches = new Set<string>();
  const knocks = denied.map(({ name, from, to, port = ECHO_PORT }) => {
    const socket = bindUdp(from.path, isIPv6(to) ? 6 : 4).on("message", () => breaches.add(`${name}: got through`));
    scope.defer(() => socket.close());
    return () => socket.send("denied", port, to, () => {});
  });
  let ticks = 0;
  const timer = setInterval(() => {
    if (++ticks === MAX_TICKS) clearInterval(timer);
    for (const flow of flows) flow.send(ticks);
    for (const knock of knocks) knock();
  }, INTERVAL_MS);
  scope.defer(() => clearInterval(timer));

  return {
    datagramsSent: () => ticks * flows.length,
    /** Waits for the answers to all that has been sent, and gives what went wrong since the last call. */
    async faults(): Promise<string[]> {
      const last = ticks + NEW_CONNECTION_EVERY;
      await eventually(() => ticks >= last, TIMEOUT_MS);
      // The wait is counted in turns of the loop, which a loaded machine stretches.
      const giveUp = last + STRAGGLERS_MS / INTERVAL_MS;
      await eventually(() => ticks >= giveUp || !flows.some((flow) => flow.awaits(last)), 3 * TIMEOUT_MS);
      const faults = [...flows.flatMap((flow) => flow.takeFaults(last)), ...breaches];
      breaches.clear();
      return faults;
    },
  };
}
