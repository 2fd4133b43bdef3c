// Sends datagrams to a closed port, and takes the ICMP refusal for an answer. Unlike ping, that needs no privilege.
import { createSocket } from "node:dgram";
import { setTimeout as pause } from "node:timers/promises";
import type { Address } from "@podwire/shared/ip";
import { bind, hasCode, setsockopt, socket } from "@podwire/shared/system/libc";

export interface Way {
  /** Without it, the kernel chooses. */
  from?: Address;
  to: Address;
}

/** The first of traceroute's ports, which are kept closed for this. */
export const PROBE_PORT = 33434;
/** A host that has sent a few refusals sends one a second. */
const WAIT_MS = 1100;
const RUNGS = 16;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0x80000;
/** Forbids fragments, and ignores what the kernel has learnt of the path. */
const PMTUDISC_PROBE = 3;
/** AF_INET, SOL_IP, IP_MTU_DISCOVER and struct sockaddr_in, and their like for IPv6. `headers` are IP's and UDP's. */
const OF_FAMILY = {
  4: { domain: 2, level: 0, mtuDiscover: 10, addressAt: 4, sockaddrBytes: 16, headers: 28 },
  6: { domain: 10, level: 41, mtuDiscover: 23, addressAt: 8, sockaddrBytes: 28, headers: 48 },
};

export const SMALLEST_PACKET = 64;

/** Whether a packet of `size` bytes arrives whole in one of a few tries. */
export async function arrives(way: Way, size: number, tries: number): Promise<boolean> {
  for (let tried = 0; tried < tries; tried++) if (await isAnswered(way, size)) return true;
  return false;
}

/** The largest packet below `limit` that arrives. Each round sends the largest first, so it gets the one refusal. */
export async function largestArriving(way: Way, limit: number): Promise<number> {
  let [passes, fails] = [SMALLEST_PACKET, limit];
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

/** Every failure takes the whole wait, so that tries are spread over time. */
function isAnswered(way: Way, size: number): Promise<boolean> {
  const { family } = way.to;
  const udp = createSocket(`udp${family}`).bind({ fd: openSocket(way) });
  const { promise, resolve } = Promise.withResolvers<boolean>();
  const timer = setTimeout(resolve, WAIT_MS, false);
  udp.on("error", (error) => hasCode(error, "ECONNREFUSED") && resolve(true));
  udp.once("connect", () => udp.send(Buffer.alloc(size - OF_FAMILY[family].headers)));
  udp.connect(PROBE_PORT, String(way.to));
  return promise.finally(() => {
    clearTimeout(timer);
    udp.close();
  });
}

/** Node has no way to forbid fragments on a socket of its own. */
function openSocket({ from, to }: Way): number {
  const { domain, level, mtuDiscover, addressAt, sockaddrBytes } = OF_FAMILY[to.family];
  const fd = socket(domain, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const local = Buffer.alloc(sockaddrBytes);
  local.writeUInt16LE(domain);
  local.set(from?.toBytes() ?? [], addressAt);
  setsockopt(fd, level, mtuDiscover, PMTUDISC_PROBE);
  bind(fd, local);
  return fd;
}
