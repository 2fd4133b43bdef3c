// The controller: while it leads, it watches the cluster, plans, and writes. plan/ is a pure function from the cluster
// to pools' and blocks' next state, sync/ reads the cluster and writes that, default-pool/ makes the first pool,
// networks/ adds the Networks, and bgp/ counts BGP sessions. It imports runtime, config, store and api.

import { hostname } from "node:os";
import type { ControllerSettings } from "../config/index.ts";
import { lead } from "../runtime/election.ts";
import { openDaemon } from "../runtime/index.ts";
import { ReconcileLoop } from "../runtime/reconcile-loop.ts";
import { serve } from "../runtime/server.ts";
import { manageBgpPeers } from "./bgp/index.ts";
import { DefaultPool } from "./default-pool/index.ts";
import { controllerMetrics } from "./metrics.ts";
import { manageNetworks } from "./networks/index.ts";
import { type Cluster, type PlanOptions, withoutNetworks } from "./plan/cluster.ts";
import { plan } from "./plan/plan.ts";
import { ManagerInformers } from "./sync/informers.ts";
import { type Changes, reconcilerFor, UNSYNCED_MS } from "./sync/reconciler.ts";
import { writesOf } from "./sync/writes.ts";

/** The requeue delay while it is too early to make the default pool. */
const NO_POOL_MS = 1000;

/** Runs the controller, under leader election, until `signal` aborts. */
export async function runController(settings: ControllerSettings, signal: AbortSignal): Promise<void> {
  const daemon = await openDaemon("podwire-controller", settings);
  const { store, log, registry } = daemon;
  const quarantineMs = settings.quarantine;
  const loop = new ReconcileLoop("controller_reconcile", registry, log);
  // A loop of its own, so that no Network can hold up the default network's leases.
  const networksLoop = new ReconcileLoop("controller_networks", registry, log);
  const bgpLoop = new ReconcileLoop("controller_bgp", registry, log);
  const setMetrics = controllerMetrics(registry);
  let leading: ManagerInformers | undefined;

  async function runAsLeader(term: AbortSignal): Promise<void> {
    const informers = new ManagerInformers(store, log, () => {
      loop.wake();
      networksLoop.wake();
    });
    const reconcile = reconcilerFor(daemon, informers, { quarantineMs, pauseFactor: 1 }, term);
    const defaultPool = new DefaultPool(daemon, settings, informers.pools);

    function changesFor(cluster: Cluster, options: PlanOptions): Changes {
      const first = defaultPool.changes(cluster.pools);
      const next = plan(cluster, options);
      setMetrics(next);
      return {
        warnings: [...first.warnings, ...next.warnings, ...informers.strayWarnings],
        writes: [...first.writes, ...writesOf(next, informers)],
      };
    }

    async function reconcileDefaultNetwork(): Promise<number> {
      const whole = informers.cluster;
      if (!whole) return UNSYNCED_MS;
      const cluster = withoutNetworks(whole);
      if (cluster.pools.length > 0) return reconcile(cluster, (options) => changesFor(cluster, options));
      // With no pool yet, a plan would only mark every node as unserved.
      const writes = await defaultPool.creation(cluster);
      return writes.length > 0 ? reconcile(cluster, () => ({ warnings: [], writes })) : NO_POOL_MS;
    }

    leading = informers;
    await Promise.all([
      informers.run(term),
      defaultPool.run(term),
      loop.run(reconcileDefaultNetwork, term),
      manageNetworks({ ...daemon, informers, loop: networksLoop, quarantineMs }, term),
      manageBgpPeers({ ...daemon, informers, loop: bgpLoop }, term),
    ]);
    leading = undefined;
    setMetrics(undefined);
  }

  const server =
    settings.listen &&
    (await serve(settings.listen, { healthy: () => loop.stuck, ready: () => leading?.problem, registry }));
  try {
    await lead(store, `${hostname()}/${process.pid}`, log, signal, runAsLeader);
  } finally {
    server?.close();
    store.close();
  }
}
