// When peers are probed. The rate is bounded however many share the link, since each request takes a neighbour entry.
import type { PathState } from "./decide.ts";

export const MAX_REQUESTS_PER_SECOND = 100;
/** A new pair whose peer has not replied in this time gets the tunnel. */
export const SILENCE_MS = 5000;

const UNDECIDED_MS = 250;
const RECHECK_MS = 1000;
const PERIOD_MS = 5000;
/** The probe period of a filtered path. It is long, since a network that filters may also log what it drops. */
const FILTERED_PERIOD_MS = 30_000;
/** The period grows with the pairs, to keep to five requests a second in the steady state. */
const PERIOD_MS_PER_PAIR = 200;

/** A delay that spreads first requests, so that a node which joins is not asked by all its peers at once. */
export const spreadMs = (pairs: number): number => (Math.random() * pairs * 1000) / MAX_REQUESTS_PER_SECOND;

export function nextRequestMs({ path, misses, drainUntil }: PathState, pairs: number): number {
  if (!path) return UNDECIDED_MS;
  if (path === "direct" && (misses > 0 || drainUntil !== undefined)) return RECHECK_MS;
  const period = Math.max(path === "vxlan" && misses > 2 ? FILTERED_PERIOD_MS : PERIOD_MS, pairs * PERIOD_MS_PER_PAIR);
  return period * (0.75 + Math.random() / 4);
}
