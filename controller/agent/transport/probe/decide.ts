// What a reply to a probe means for the path to a peer. Silence means nothing, so only a reply moves a path.
import { MAX_EPOCH, type Probe, type Way } from "./message.ts";

/** Replies in a row, each by the tunnel's way alone, after which a direct path is given up. */
export const MISSES_TO_FALL_BACK = 5;
/** The same for a pair that has no path yet, and so nothing to lose. */
const MISSES_TO_TUNNEL = 2;
/** The least time between two misses that count, so that one short outage counts once. */
const MISS_GAP_MS = 900;
/** Direct replies that a path which has failed must give before it is used again. */
const HOLD_DOWN = 3;
/** How long the tunnel stays open, at least, for what is still on its way through it. */
const DRAIN_MS = 2000;

export interface PathState {
  /** Absent until it is decided. */
  path?: Way;
  /** Counts the changes. Of two ends that differ, the one with the higher count leads, and in a tie the tunnel. */
  epoch: number;
  misses: number;
  missedAt?: number;
  holdDown: number;
  /** Present while the peer may still send through the tunnel, though this end is direct. */
  drainUntil?: number;
}

export interface Evidence {
  reply: Probe;
  cameBy: Way;
  now: number;
  /** As in a probe, of this end. `isPinned` is expensive, and asked last. */
  muted: boolean;
  isPinned(): boolean;
}

export const startingFrom = (path: Way | undefined, epoch = 0): PathState => ({ path, epoch, misses: 0, holdDown: 0 });

export function afterReply(before: PathState, evidence: Evidence): PathState {
  const state = reconciled(before, evidence);
  if (evidence.cameBy === "direct") return passed(state, evidence);
  return evidence.muted || evidence.reply.muted ? state : missed(state, evidence.now);
}

/** Adopts the other end's path, if that was decided later. */
function reconciled(state: PathState, { reply, now }: Evidence): PathState {
  // A new node may have the address of one that the peer remembers, so it goes by its own probes.
  if (!state.path || !reply.path)
    return { ...state, epoch: state.path ? state.epoch : Math.max(state.epoch, reply.epoch) };
  if (reply.path === state.path) {
    const isDrained = now >= (state.drainUntil ?? 0);
    return {
      ...state,
      epoch: Math.max(state.epoch, reply.epoch),
      drainUntil: isDrained ? undefined : state.drainUntil,
    };
  }
  const leads = reply.epoch > state.epoch || (reply.epoch === state.epoch && reply.path === "vxlan");
  return leads ? moved(state, reply.path, reply.epoch, now) : state;
}

function passed(state: PathState, { reply, now, isPinned }: Evidence): PathState {
  const next = { ...state, misses: 0, holdDown: Math.max(0, state.holdDown - 1) };
  if (state.path === "direct") return next;
  const stays = state.path === "vxlan" && (state.holdDown > 0 || reply.pinned || isPinned());
  return stays ? next : moved(next, "direct", following(state), now);
}

function missed(state: PathState, now: number): PathState {
  if (now - (state.missedAt ?? -Infinity) < MISS_GAP_MS) return state;
  const next = { ...state, misses: state.misses + 1, missedAt: now };
  if (state.path === "vxlan") return { ...next, holdDown: HOLD_DOWN };
  const limit = state.path ? MISSES_TO_FALL_BACK : MISSES_TO_TUNNEL;
  return next.misses < limit ? next : moved(next, "vxlan", following(state), now);
}

function moved(state: PathState, path: Way, epoch: number, now: number): PathState {
  const drainUntil = state.path === "vxlan" ? now + DRAIN_MS : undefined;
  return { ...startingFrom(path, epoch), holdDown: path === "vxlan" ? HOLD_DOWN : 0, drainUntil };
}

const following = ({ epoch }: PathState): number => Math.min(epoch + 1, MAX_EPOCH);
