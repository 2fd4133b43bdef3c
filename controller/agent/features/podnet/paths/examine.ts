// Whether a path carries packets, and how large, by any kind of ping.

/** Sends one packet of that size, which may not be fragmented, and says whether it was answered in time. */
export type Ping = (bytes: number) => Promise<boolean>;

export type Verdict = "whole" | "narrow" | "silent";

export const MIN_PACKET_BYTES = 72;
const RUNGS = 16;

/** `tries` is how many full-sized packets must be lost in a row before the path is in doubt. */
export async function examine(ping: Ping, size: number, tries: number): Promise<Verdict> {
  if (await arrives(ping, size, tries)) return "whole";
  if (!(await arrives(ping, MIN_PACKET_BYTES, 2))) return "silent";
  return (await arrives(ping, size, 2)) ? "whole" : "narrow";
}

export async function arrives(ping: Ping, size: number, tries: number): Promise<boolean> {
  for (let tried = 0; tried < tries; tried++) if (await ping(size)) return true;
  return false;
}

/** The largest packet below `limit` that arrives. Each round sends the largest first, so it gets the one ICMP error. */
export async function largestArriving(ping: Ping, limit: number, pause?: () => Promise<void>): Promise<number> {
  let [passes, fails] = [MIN_PACKET_BYTES, limit];
  while (fails - passes > 1) {
    const step = Math.ceil((fails - passes) / RUNGS);
    const sizes: number[] = [];
    for (let size = fails - step; size > passes; size -= step) sizes.push(size);
    const [answers] = await Promise.all([Promise.all(sizes.map((size) => ping(size))), pause?.()]);
    passes = sizes[answers.indexOf(true)] ?? passes;
    fails = sizes.findLast((size) => size > passes) ?? fails;
  }
  return passes;
}

export const narrowRemedy = (mtu: number): string =>
  `set mtu to ${mtu} and restart the pods, or raise the MTU of the network between the nodes`;
