// One reconcile of the controller, for the default network or for the Networks: plan, record Events, and write.

import type { Warning } from "../../api/warning.ts";
import type { Daemon } from "../../runtime/index.ts";
import { pause } from "../../store/waiting.ts";
import type { Cluster, PlanOptions } from "../plan/cluster.ts";
import { planOptions } from "../plan/cluster.ts";
import type { ManagerInformers } from "./informers.ts";
import type { Write } from "./writes.ts";
import { applyWrites } from "./writes.ts";

/** Quarantines end, and counts are written, this often. */
const RESYNC_MS = 5000;
const COUNTS_MS_PER_NODE = 12;
/** How soon to look again at informers that give no cluster: one that is back with nothing new wakes nobody. */
export const UNSYNCED_MS = 500;

export interface Changes {
  warnings: Warning[];
  writes: Write[];
}

export interface ReconcilerOptions {
  quarantineMs: number;
  /** A plan covers the whole cluster, so it is followed by a pause this many times as long, in which changes gather. */
  pauseFactor: number;
}

/** Gives the function that reconciles once, and resolves to the milliseconds until it should run again. */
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

    // Every agent hears of each write of a status, so counts slow down as nodes are added: to one a minute at 5,000.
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
