import type { Cluster } from "./plan/cluster.ts";

/** Quarantines end, and counts are written, on this beat. */
export const BEAT_MS = 5000;
const COUNTS_MS_PER_NODE = 12;

/** Every agent hears of each write of a pool or a Network, so counts slow down as nodes are added: to one a minute at 5,000. */
export function restAfterCounts({ nodes }: Cluster, written: number): number {
  return Math.max(BEAT_MS, [...nodes.values()].length * COUNTS_MS_PER_NODE * written);
}
