// The controller: while it leads, it follows the cluster, plans, and writes.
import { hostname } from "node:os";
import { Registry } from "prom-client";
import { withoutNetworks } from "../api/network-number.ts";
import type { ControllerSettings } from "../config/index.ts";
import { lead } from "../runtime/election.ts";
import { createRecorder } from "../runtime/events.ts";
import { createLog } from "../runtime/log.ts";
import { openStore } from "../runtime/open-store.ts";
import { ReconcileLoop } from "../runtime/reconcile-loop.ts";
import { serve } from "../runtime/server.ts";
import { pause } from "../store/waiting.ts";
import { BEAT_MS, restAfterCounts } from "./beat.ts";
import { DEFAULT_POOL, defaultPoolWrite } from "./default-pool.ts";
import { ManagerInformers, UNSYNCED_MS } from "./informers.ts";
import { controllerMetrics } from "./metrics.ts";
import { networkController } from "./networks/run.ts";
import { type Cluster, planOptions } from "./plan/cluster.ts";
import { type Plan, plan } from "./plan/plan.ts";
import { applyWrites, type Write, writesOf } from "./writes.ts";

export async function runController(settings: ControllerSettings, signal: AbortSignal): Promise<void> {
  const log = createLog(settings.logLevel);
  const store = await openStore(settings.store, settings);
  const recorder = createRecorder(store, "podwire-controller", log);
  const registry = new Registry();
  const loop = new ReconcileLoop("controller_reconcile", registry, log);
  const showMetrics = controllerMetrics(registry);
  const networks = networkController({ store, recorder, registry, log, quarantineMs: settings.quarantine });
  let leading: ManagerInformers | undefined;
  let countsDueAt = 0;

  async function pass(view: ManagerInformers, term: AbortSignal): Promise<number> {
    const cluster = withoutNetworks(view.cluster);
    if (!cluster) return UNSYNCED_MS;
    const send = defaultPoolWrite(cluster.pools, settings);
    const first: Write[] = send
      ? [{ action: "write the default pool", informer: view.pools, name: DEFAULT_POOL, send }]
      : [];
    // With no pool yet, a plan would only mark every node as unserved.
    if (cluster.pools.length === 0) return write(first, term);

    const started = performance.now();
    const next = plan(cluster, planOptions(settings.quarantine));
    const planningMs = performance.now() - started;
    showMetrics(next);
    const warnings = [...next.warnings, ...view.strayWarnings];
    for (const { about, reason, message } of warnings) recorder.warn(view.identify(about), reason, message);
    const restMs = await write([...first, ...writesOf(withoutEarlyCounts(next, cluster), view)], term);
    // A plan covers the whole cluster, so in a large one, changes are left to gather.
    await pause(planningMs, term);
    return restMs;
  }

  function withoutEarlyCounts(next: Plan, cluster: Cluster): Plan {
    if (performance.now() < countsDueAt) return { ...next, pools: next.pools.filter(({ urgent }) => urgent) };
    if (next.pools.length > 0) countsDueAt = performance.now() + restAfterCounts(cluster, next.pools.length);
    return next;
  }

  async function write(writes: Write[], term: AbortSignal): Promise<number> {
    const hadConflict = await applyWrites(store, writes, log, term);
    return hadConflict ? 0 : Math.min(BEAT_MS, Math.max(settings.quarantine, 1000));
  }

  const server =
    settings.listen &&
    (await serve(settings.listen, { healthy: () => loop.stuck, ready: () => leading?.problem, registry }));
  try {
    await lead(store, `${hostname()}/${process.pid}`, log, signal, async (term) => {
      const view = new ManagerInformers(store, log, () => {
        loop.wake();
        networks.wake();
      });
      leading = view;
      await Promise.all([view.run(term), loop.run(() => pass(view, term), term), networks.run(view, term)]);
      leading = undefined;
      showMetrics(undefined);
    });
  } finally {
    server?.close();
    store.close();
  }
}
