// The controller's work on Networks: a pool and a number for each, their leases, wires' ends, and their status.

import { NETWORKS } from "../../api/index.ts";
import { readNetworkWithStatus } from "../../api/network.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import type { Daemon } from "../../runtime/index.ts";
import { Informer } from "../../runtime/informer.ts";
import type { ReconcileLoop } from "../../runtime/reconcile-loop.ts";
import type { ManagerInformers } from "../sync/informers.ts";
import { type Changes, reconcilerFor, UNSYNCED_MS } from "../sync/reconciler.ts";
import { writesOf } from "../sync/writes.ts";
import { type NetworkPlan, planNetworks } from "./plan.ts";
import { finalizerWrites, poolWrites, statusWrites } from "./writes.ts";

const IDLE_MS = 60_000;

interface Context extends Daemon {
  informers: ManagerInformers;
  loop: ReconcileLoop;
  quarantineMs: number;
}

/** Runs the Networks' informer and reconcile loop until leadership is lost. */
export async function manageNetworks(context: Context, term: AbortSignal): Promise<void> {
  const { store, log, informers, loop, quarantineMs } = context;
  const networks = new Informer(store, NETWORKS, {
    read: readNetworkWithStatus,
    log,
    optional: true,
    onChange: loop.wake,
  });
  // Rate-limit planning more tightly here, to leave most of the time to the default network.
  const reconcile = reconcilerFor(context, informers, { quarantineMs, pauseFactor: 4 }, term);

  function changesFor(next: NetworkPlan): Changes {
    const rewritten = new Set(next.pools.map(({ name }) => name));
    const pools = next.leases.pools.filter(({ name }) => !rewritten.has(name));
    const writes = [
      ...poolWrites(next, informers),
      ...writesOf({ ...next.leases, pools }, informers),
      ...next.statuses.flatMap((status) => {
        const finalizers = store.registersNodes ? finalizerWrites(status, networks) : [];
        return finalizers.length > 0 ? finalizers : statusWrites(status, networks);
      }),
    ];
    return { warnings: next.leases.warnings, writes };
  }

  async function reconcileNetworks(): Promise<number> {
    const all = [...networks.values()];
    if (all.length === 0 && ![...informers.pools.values()].some(isOfNetwork)) return IDLE_MS;
    const { cluster } = informers;
    // The default pool is made first, so that no Network can take its range.
    if (!cluster || networks.problem || cluster.pools.every(isOfNetwork)) return UNSYNCED_MS;
    return reconcile(cluster, (options) => changesFor(planNetworks(all, cluster, options)));
  }

  await Promise.all([networks.run(term), loop.run(reconcileNetworks, term)]);
}
