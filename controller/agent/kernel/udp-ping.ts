// A ping that the peer's kernel answers, and so needs no agent there: a datagram to a closed port, whose ICMP port
// unreachable is the answer. A firewall may drop either, so silence proves nothing.
import type { Address } from "@podwire/shared/ip";
import { hasCode } from "@podwire/shared/system/libc";
import { openUdp, UDP_HEADERS_BYTES } from "./udp.ts";

export interface Way {
  /** The source address. Without it, the kernel chooses. */
  from?: Address;
  to: Address;
  /** The index of the only link to send by. */
  link?: number;
}

/** The first of traceroute's ports, which are kept closed for this. */
export const PING_PORT = 33434;
/** How long to wait for an answer. After a short burst, hosts rate-limit ICMP errors to one a second. */
export const PING_WAIT_MS = 1100;

/** Every failure takes the whole wait, so that tries are spread over time. */
export const udpPing =
  ({ from, to, link }: Way) =>
  (size: number): Promise<boolean> => {
    const udp = openUdp(to.family, { from, link, whole: true });
    const { promise, resolve } = Promise.withResolvers<boolean>();
    const timer = setTimeout(resolve, PING_WAIT_MS, false);
    udp.on("error", (error) => hasCode(error, "ECONNREFUSED") && resolve(true));
    udp.once("connect", () => udp.send(Buffer.alloc(size - UDP_HEADERS_BYTES[to.family])));
    udp.connect(PING_PORT, String(to));
    return promise.finally(() => {
      clearTimeout(timer);
      udp.close();
    });
  };
