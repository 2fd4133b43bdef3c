// One reconcile of the controller, for the default network or for the Networks: plan, record Events, and write.

import type { Warning } from "../../api/warning.ts";
import type { Daemon } from "../../runtime/index.ts";
import { pause } from "../../store/waiting.ts";
import { type Cluster, type PlanOptions, planOptions } from "../plan/cluster.ts";
import type { ManagerInformers } from "./informers.ts";
import { applyWrites, type Write } from "./writes.ts";

/** The resync period: quarantines end, and usage counts are written, this often. */
const RESYNC_MS = 5000;
const COUNTS_MS_PER_NODE = 12;
/**
 * The requeue delay while informers are unsynced or failing. It polls, because a watch that recovers with no change
 * fires no event.
 */
export const UNSYNCED_MS = 500;

export interface Changes {
  warnings: Warning[];
  writes: Write[];
}

export interface ReconcilerOptions {
  quarantineMs: number;
  /**
   * The rate limit: pause this many times as long as planning took. A plan covers the whole cluster, so changes are
   * batched.
   */
  pauseFactor: number;
}

/** Returns the function that reconciles once, and resolves to its requeue delay in milliseconds. */
export function reconcilerFor(
  { store, recorder, log }: Daemon,
  informers: ManagerInformers,
  { quarantineMs, pauseFactor }: ReconcilerOptions,
  term: AbortSignal,
): (cluster: Cluster, planChanges: (options: PlanOptions) => Changes) => Promise<number> {
  let countsDueAt = 0;
  return async (cluster, planChanges) => {
    const started = performance.now();
    const changes = planChanges(planOptions(quarantineMs));
    const planningMs = performance.now() - started;
    for (const { about, reason, message } of changes.warnings)
      recorder.warn(informers.identify(about), reason, message);

    // Rate-limit usage counts by cluster size, to one write a minute at 5,000 nodes: every agent watches the status.
    const areCountsDue = started >= countsDueAt;
    const statuses = changes.writes.filter(({ isUrgent }) => isUrgent !== undefined).length;
    if (areCountsDue && statuses > 0) {
      countsDueAt = started + Math.max(RESYNC_MS, [...cluster.nodes.values()].length * COUNTS_MS_PER_NODE * statuses);
    }
    const writes = changes.writes.filter(({ isUrgent }) => areCountsDue || isUrgent !== false);
    const hadConflict = await applyWrites(store, writes, log, term);
    await pause(pauseFactor * planningMs, term);
    if (hadConflict) return 0;
    const countsInMs = writes.length < changes.writes.length ? Math.max(countsDueAt - performance.now(), 0) : Infinity;
    return Math.min(RESYNC_MS, Math.max(quarantineMs, 1000), countsInMs);
  };
}
