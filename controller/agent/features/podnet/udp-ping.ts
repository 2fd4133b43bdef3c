// Sends datagrams to a closed port, and takes the ICMP port unreachable for an answer. Unlike ping, that needs no
// privilege.
import { setTimeout as pause } from "node:timers/promises";
import type { Address } from "@podwire/shared/ip";
import { hasCode } from "@podwire/shared/system/libc";
import { openUdp } from "../../kernel/udp.ts";

export interface Way {
  /** The source address. Without it, the kernel chooses. */
  from?: Address;
  to: Address;
  /** The index of the only link to send by. */
  link?: number;
}

/** The first of traceroute's ports, which are kept closed for this. */
export const PROBE_PORT = 33434;
/** How long to wait for an answer. After a short burst, hosts rate-limit ICMP errors to one a second. */
const WAIT_MS = 1100;
const RUNGS = 16;
/** The size of the IP and UDP headers. */
const HEADER_BYTES = { 4: 28, 6: 48 };

export const MIN_PACKET_BYTES = 64;

/** Whether a packet of `size` bytes arrives whole in one of a few tries. */
export async function arrives(way: Way, size: number, tries: number): Promise<boolean> {
  for (let tried = 0; tried < tries; tried++) if (await isAnswered(way, size)) return true;
  return false;
}

/** The largest packet below `limit` that arrives. Each round sends the largest first, so it gets the one ICMP error. */
export async function largestArriving(way: Way, limit: number): Promise<number> {
  let [passes, fails] = [MIN_PACKET_BYTES, limit];
  while (fails - passes > 1) {
    const step = Math.ceil((fails - passes) / RUNGS);
    const sizes: number[] = [];
    for (let size = fails - step; size > passes; size -= step) sizes.push(size);
    const answers = await Promise.all([...sizes.map((size) => isAnswered(way, size)), pause(WAIT_MS)]);
    passes = sizes[answers.indexOf(true)] ?? passes;
    fails = sizes.findLast((size) => size > passes) ?? fails;
  }
  return passes;
}

/** Sends one probe. Every failure takes the whole wait, so that tries are spread over time. */
function isAnswered(way: Way, size: number): Promise<boolean> {
  const { family } = way.to;
  const udp = openUdp(family, { from: way.from, link: way.link, whole: true });
  const { promise, resolve } = Promise.withResolvers<boolean>();
  const timer = setTimeout(resolve, WAIT_MS, false);
  udp.on("error", (error) => hasCode(error, "ECONNREFUSED") && resolve(true));
  udp.once("connect", () => udp.send(Buffer.alloc(size - HEADER_BYTES[family])));
  udp.connect(PROBE_PORT, String(way.to));
  return promise.finally(() => {
    clearTimeout(timer);
    udp.close();
  });
}
