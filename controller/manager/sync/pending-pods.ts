// Listing every pod of a large cluster takes most of a minute. The pods that wait for an address are all Pending, and
// the API server picks those out at once, so a new leader serves them from a list of their own meanwhile.

import { type ClaimingPod, claimingPodOf } from "../../api/claiming-pod.ts";
import { PODS } from "../../api/index.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { parsePod } from "../../api/pod.ts";
import { Informer } from "../../runtime/informer.ts";
import type { Logger } from "../../runtime/log.ts";
import type { Store } from "../../store/index.ts";
import { pause } from "../../store/waiting.ts";
import type { Collection } from "../plan/cluster.ts";

/** A cluster whose pods are listed within this time needs none of this. */
const HEAD_START_MS = 500;
/** How long the watch of all pods is given, after its list, to catch up with what happened during it. */
const CATCH_UP_MS = 60_000;
const POLL_MS = 1000;

export class PendingPods {
  readonly #informer: Informer<ClaimingPod>;
  /** Each as it was last seen. One that has left may be running by now, so its address must not be taken back. */
  readonly #seen = new Map<string, ClaimingPod>();
  readonly #onChange: () => void;

  constructor(store: Store, log: Logger, onChange: () => void) {
    const read = (object: StoredObject): ClaimingPod | undefined => claimingPodOf(parsePod(object));
    this.#onChange = onChange;
    this.#informer = new Informer(store, PODS, { fields: { "status.phase": "Pending" }, read, log });
    this.#informer.subscribe((changed) => {
      for (const key of changed) {
        const pod = this.#informer.get(key);
        if (pod) this.#seen.set(key, pod);
      }
      onChange();
    });
  }

  /** Runs until `all`, the informer of every pod, can do without it. */
  async run(all: { synced: boolean }, signal: AbortSignal): Promise<void> {
    await pause(HEAD_START_MS, signal);
    if (all.synced) return;
    const done = new AbortController();
    const running = this.#informer.run(AbortSignal.any([signal, done.signal]));
    while (!all.synced && !signal.aborted) await pause(POLL_MS, signal);
    await pause(CATCH_UP_MS, signal);
    done.abort();
    await running;
    this.#seen.clear();
    this.#onChange();
  }

  /** The pods of `listed`, and those that it has yet to hear of. */
  over(listed: Collection<ClaimingPod> | undefined): Collection<ClaimingPod> {
    return withUnheard(listed ?? new Map(), this.#seen);
  }
}

/** A pod leaves `seen` once `listed` has it on the same node, since that then hears of all that follows. */
export function withUnheard(listed: Collection<ClaimingPod>, seen: Map<string, ClaimingPod>): Collection<ClaimingPod> {
  for (const [key, { uid, node }] of seen) {
    const pod = listed.get(key);
    if (pod && pod.uid === uid && (node === undefined || pod.node === node)) seen.delete(key);
  }
  if (seen.size === 0) return listed;
  return new Map([...Array.from(listed.values(), (pod) => [keyOf(pod), pod] as const), ...seen]);
}
