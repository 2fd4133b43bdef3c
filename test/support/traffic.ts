import { once } from "node:events";
import { isIPv6 } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as pause } from "node:timers/promises";
import { askEcho, type Protocol, type Question, startEcho } from "../../controller/cli/demo/echo.ts";
import { bindUdp, connectTcp } from "../../controller/cli/demo/sockets.ts";
import type { Namespace } from "./namespace.ts";

// Probes are sockets of the test's own process, so they stand still while a test blocks its event loop.

export const ECHO_PORT = 7007;
const MAX_PACKETS = 30_000;
const STRAGGLERS_MS = 2000;

/** Starts a TCP and UDP echo server for both families, which stops with the namespace's scope. */
export async function echoServer(namespace: Namespace, port = ECHO_PORT) {
  const server = await startEcho(namespace.path, port);
  namespace.scope.defer(server.close);
  return server;
}

/** Asks an echo server once and gives the client address that it saw. Rejects if no answer comes. */
export function probe(from: Namespace, protocol: Protocol, address: string, options: Partial<Question> = {}) {
  return askEcho(from.path, { protocol, address, port: ECHO_PORT, timeoutMs: 3000, ...options });
}

/** Sends a datagram, and a line on one TCP connection, to an echo server at every interval until it is stopped. */
export async function startFlow(from: Namespace, address: string, { port = ECHO_PORT, intervalMs = 10 } = {}) {
  const tcp = connectTcp(from.path, address, port);
  from.scope.defer(() => tcp.destroy());
  await once(tcp, "connect", { signal: AbortSignal.timeout(5000) });
  const udp = bindUdp(from.path, isIPv6(address) ? 6 : 4);
  const answered = new Set<string>();
  let sent = 0;
  let lines = 0;
  let [answeredAt, longestPauseMs] = [performance.now(), 0];
  udp.on("message", (data) => {
    answered.add(String(data));
    longestPauseMs = Math.max(longestPauseMs, performance.now() - answeredAt);
    answeredAt = performance.now();
  });
  // Failures of either kind show as answers that never come.
  createInterface({ input: tcp })
    .on("line", () => lines++)
    .on("error", () => tcp.destroy());
  const timer = setInterval(() => {
    if (++sent === MAX_PACKETS) clearInterval(timer);
    udp.send(String(sent), port, address, () => {});
    if (tcp.writable) tcp.write(`${sent}\n`);
  }, intervalMs);
  from.scope.defer(() => {
    clearInterval(timer);
    udp.close();
  });
  return {
    /** Datagrams answered so far. */
    received: () => answered.size,
    /** The longest time between two answers. */
    longestPauseMs: () => longestPauseMs,
    /** `lost` counts datagrams; `broken` is 1 if the TCP connection ended or stalled. */
    async stop() {
      clearInterval(timer);
      for (let waited = 0; waited < STRAGGLERS_MS && (answered.size < sent || lines < sent); waited += 10)
        await pause(10);
      return { sent, lost: sent - answered.size, broken: tcp.destroyed || lines < sent ? 1 : 0 };
    },
  };
}

/** Notes each datagram that comes to a port, in both families, as its sender's address, a space and its text. */
export function listenUdp(namespace: Namespace, port: number, scope = namespace.scope): string[] {
  const heard: string[] = [];
  for (const family of [4, 6] as const) {
    const socket = bindUdp(namespace.path, family, port);
    socket.on("message", (data, from) => heard.push(`${from.address} ${data}`));
    scope.defer(() => socket.close());
  }
  return heard;
}

/** Sends one datagram, from `localPort` if that is given, and waits for no answer. */
export async function sendUdp(from: Namespace, address: string, port: number, data: string | Buffer, localPort = 0) {
  const socket = bindUdp(from.path, isIPv6(address) ? 6 : 4, localPort);
  socket.setBroadcast(true);
  await new Promise<void>((resolve, reject) => {
    socket.send(data, port, address, (error) => (error ? reject(error) : resolve()));
  }).finally(() => socket.close());
}
