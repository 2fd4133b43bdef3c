// The controller's part. It has a loop of its own, so that no Network can hold up the default network's leases.

import type { Registry } from "prom-client";
import { NETWORKS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import type { Recorder } from "../../runtime/events.ts";
import { Informer } from "../../runtime/informer.ts";
import type { Logger } from "../../runtime/log.ts";
import { ReconcileLoop } from "../../runtime/reconcile-loop.ts";
import type { Store } from "../../store/index.ts";
import { pause } from "../../store/waiting.ts";
import { BEAT_MS, restAfterCounts } from "../beat.ts";
import { type ManagerInformers, UNSYNCED_MS } from "../informers.ts";
import { planOptions } from "../plan/cluster.ts";
import { applyWrites, writesOf } from "../writes.ts";
import { planNetworks } from "./plan.ts";
import { finalizerWrites, poolWrites, readTracked, statusWrites, type Tracked } from "./writes.ts";

const IDLE_MS = 60_000;

export interface Context {
  store: Store;
  recorder: Recorder;
  registry: Registry;
  log: Logger;
  quarantineMs: number;
}

/** `wake` is for changes in the view, and `run` is for each term as leader. */
export function networkController({ store, recorder, registry, log, quarantineMs }: Context) {
  const loop = new ReconcileLoop("controller_networks", registry, log);
  let countsDueAt = 0;

  async function pass(view: ManagerInformers, networks: Informer<Tracked>, term: AbortSignal): Promise<number> {
    const all = [...networks.values()];
    if (all.length === 0 && ![...view.pools.values()].some(isOfNetwork)) return IDLE_MS;
    const { cluster } = view;
    // The default pool is made first, so that no Network can take its range.
    if (!cluster || networks.problem || cluster.pools.every(isOfNetwork)) return UNSYNCED_MS;
    const started = performance.now();
    const next = planNetworks(all, cluster, planOptions(quarantineMs));
    const planningMs = performance.now() - started;
    for (const { about, reason, message } of next.leases.warnings) recorder.warn(view.identify(about), reason, message);

    const withCounts = started >= countsDueAt;
    const rewritten = new Set(next.pools.map(({ name }) => name));
    const pools = next.leases.pools.filter(({ name, urgent }) => (urgent || withCounts) && !rewritten.has(name));
    const writes = [
      ...poolWrites(next, view),
      ...writesOf({ ...next.leases, pools }, view),
      ...next.standings.flatMap((standing) => {
        const guarding = store.registersNodes ? finalizerWrites(standing, networks) : [];
        return guarding.length > 0 ? guarding : statusWrites(standing, networks, withCounts);
      }),
    ];
    if (withCounts) countsDueAt = started + restAfterCounts(cluster, writes.filter(({ routine }) => routine).length);
    const hadConflict = await applyWrites(store, writes, log, term);
    // Most of the time is left to the default network.
    await pause(4 * planningMs, term);
    return hadConflict ? 0 : Math.min(BEAT_MS, Math.max(countsDueAt - performance.now(), 0));
  }

  return {
    wake: loop.wake,
    async run(view: ManagerInformers, term: AbortSignal): Promise<void> {
      const networks = new Informer(store, NETWORKS, { read: readTracked, log, optional: true, onChange: loop.wake });
      await Promise.all([networks.run(term), loop.run(() => pass(view, networks, term), term)]);
    },
  };
}
