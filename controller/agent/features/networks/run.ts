// The agent's part. It has loops of its own, and no say in whether the agent is ready or healthy.
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { messageOf } from "@podwire/shared/system/text";
import { NODES } from "../../../api/index.ts";
import { type Entry, entriesOf, formatEntries, isSameButForUsage } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import { usageGapMs } from "../../ipam/publisher.ts";
import { selectsPods } from "./config.ts";
import type { Context } from "./index.ts";
import { NetworkKeeper } from "./reconciler.ts";
import { NetworkView } from "./view.ts";

const POLL_MS = 250;
const REST_MS = 15_000;
const ECHO_MS = 5000;
const MAX_NAMED = 5;

/** Resolves when `signal` aborts. */
export async function runNetworks(
  { settings, store, nodes, nodeCount, registry, log }: Context,
  signal: AbortSignal,
): Promise<void> {
  const { nodeName: name } = settings;
  const reconciling = new ReconcileLoop("agent_networks", registry, log);
  const reporting = new ReconcileLoop("agent_networks_report", registry, log);
  const view = new NetworkView(store, name, log, reconciling.wake);
  const keeper = new NetworkKeeper(settings, reconciling.wake);
  const limiter = new RateLimiter(10);
  /** Kept while the Node is deleted, since its pods still run. */
  let node: Node | undefined;
  let report: Entry[] | undefined;
  let reportedAt = Number.NEGATIVE_INFINITY;
  let drifted = false;
  let followsPods = false;

  async function pass(): Promise<number> {
    const own = nodes.get(name) ?? node;
    node = own;
    // Until all has been listed the kernel is left alone: what is there may be all that carries traffic.
    if (!own || !view.synced) return REST_MS;
    if (!followsPods && [...view.networks.values()].some((network) => selectsPods(network, settings))) {
      followsPods = true;
      void view.pods.run(signal);
    }
    drifted = false;
    const { entries, attempts } = await limiter.run(() => keeper.pass(view, own));
    report = entries;
    reporting.wake();
    const made = attempts.filter(({ failure }) => !failure).map(({ state, object }) => `${state} ${object}`);
    if (made.length > 0) log.info({ changes: made.length, first: made.slice(0, MAX_NAMED) }, "updated the Networks");
    const failure = attempts.find((attempt) => attempt.failure)?.failure;
    if (failure) throw new Error(`cannot wire a Network: ${failure}`);
    return Math.min(REST_MS, Math.max(settings.blockGrace / 2, 500));
  }

  async function publish(): Promise<number> {
    const [current, version] = [nodes.get(name), nodes.versionOf(name)];
    if (!current || !report || formatEntries(report) === (current.networkReport ?? null)) return REST_MS;
    const wait = reportedAt + usageGapMs(nodeCount()) - performance.now();
    if (wait > 0 && isSameButForUsage(report, entriesOf(current))) return wait;
    reportedAt = performance.now();
    await store.patch(NODES, { name }, { annotations: { [ANNOTATION.networkReport]: formatEntries(report) } });
    await nodes.changedFrom(name, version, ECHO_MS);
    return REST_MS;
  }

  function poll(): void {
    try {
      drifted = keeper.poll() || drifted;
      if (limiter.isDue && (drifted || (nodes.get(name) ?? node) !== node)) reconciling.wake();
    } catch (error) {
      log.debug(`cannot watch the kernel: ${messageOf(error)}`);
    }
  }

  using _polling = setInterval(poll, POLL_MS);
  // A write that is under way may wait long for its answer, and a stopping agent need not.
  void reporting.run(publish, signal);
  await Promise.all([view.run(signal), reconciling.run(pass, signal)]).finally(() => keeper.close());
}
