// The agent, which runs on each node. It changes nothing when it stops, so traffic and pods do not notice.
//
//   reconciler.ts   one reconcile of the default network, from the cluster to the kernel and the plugin
//   health.ts       what is wrong with the node, as monitors.ts and the features find it
//   features/       what it does for pods, a folder each; feature-list.ts lists them
//   transport/      how packets get to other nodes
//   install/        the plugin's executable and its CNI config
//   ipam/           the node's blocks and addresses
//   kernel/         netlink and nftables
//
// Each imports only those below it in this list, and runtime, config, store and api.

import { messageOf } from "@podwire/shared/system/text";
import { NODES } from "../api/index.ts";
import type { Subject } from "../api/warning.ts";
import type { AgentSettings } from "../config/index.ts";
import { openDaemon } from "../runtime/index.ts";
import { detailsOf } from "../runtime/log.ts";
import { ReconcileLoop } from "../runtime/reconcile-loop.ts";
import { serve } from "../runtime/server.ts";
import { FEATURES } from "./feature-list.ts";
import type { AgentContext } from "./features/index.ts";
import { AgentInformers } from "./features/informers.ts";
import { Health } from "./health.ts";
import { deletedMount } from "./install/mounts.ts";
import { StatusPublisher } from "./ipam/publisher.ts";
import { markAgentRunning } from "./liveness.ts";
import { monitorsOf } from "./monitors.ts";
import { NodeReconciler } from "./reconciler.ts";
import { recordSettings } from "./recorded-settings.ts";
import { statusUpdate } from "./status.ts";

/**
 * How often to poll for netlink notifications, since Node.js cannot wait on that socket. It is most of an idle agent's
 * cost.
 */
const POLL_MS = 500;

export async function runAgent(settings: AgentSettings, stop: AbortSignal): Promise<void> {
  const { nodeName, stateDir, cniBinDir, cniConfDir } = settings;
  const daemon = await openDaemon("podwire-agent", settings);
  const { store, log, recorder, registry } = daemon;
  const loop = new ReconcileLoop("agent_reconcile", registry, log);
  const informers = new AgentInformers(store, nodeName, log);
  const { nodes } = informers;
  const ownNode = (): Subject => ({ ...NODES, name: nodeName, uid: nodes.get(nodeName)?.uid });
  const health = new Health(daemon, ownNode, () => publisher.loop.wake());
  const context: AgentContext = {
    ...daemon,
    settings,
    informers,
    nodeCount: () => reconciler.nodeCount,
    state: () => reconciler.state,
    warn: (reason, message) => recorder.warn(ownNode(), reason, message),
    report: health.report,
    wake: loop.wake,
  };
  const runners = FEATURES.flatMap((feature) => feature.start?.(context) ?? []);
  const reconciler: NodeReconciler = new NodeReconciler(context, runners);
  const publisher: StatusPublisher = new StatusPublisher("agent_report", { ...context, nodeName, nodes });
  const fatal = new AbortController();
  const signal = AbortSignal.any([stop, fatal.signal]);

  async function reconcile(): Promise<number> {
    const deleted = deletedMount([stateDir, cniBinDir, cniConfDir]);
    if (deleted) fatal.abort(new Error(`${deleted} was deleted on the host; a restart mounts it again`));
    return reconciler.reconcile().finally(publisher.loop.wake);
  }

  function poll(): void {
    for (const each of [reconciler, ...runners]) {
      try {
        each.poll?.();
      } catch (error) {
        log.debug(detailsOf(error), `cannot watch the kernel: ${messageOf(error)}`);
      }
    }
  }

  const ofRunners = (key: "awaited" | "failure" | "stuck"): string | undefined =>
    runners.find((runner) => runner[key])?.[key];
  const whyNotServing = (): string =>
    informers.problem ?? ofRunners("awaited") ?? publisher.loop.failure ?? "waiting for a block";
  const server = await serve(settings.listen, {
    healthy: () => loop.stuck ?? ofRunners("stuck"),
    // Once it serves pods it goes on without the store, so an API outage does not turn every agent unready.
    ready: () => loop.failure ?? ofRunners("failure") ?? (reconciler.isReady ? undefined : whyNotServing()),
    registry,
    json: { "/v1/ipam": () => reconciler.usage },
  });
  // Only after listening, which a second agent that was started by mistake fails to do.
  recordSettings(settings, log);
  markAgentRunning(stateDir);
  using _polling = setInterval(poll, POLL_MS);
  try {
    await Promise.all([
      informers.run(signal),
      loop.run(reconcile, signal),
      publisher.run((node) => statusUpdate(reconciler.status, health.problems(node.report?.problems), node), signal),
      ...monitorsOf(context, runners, () => loop.failure).map((monitor) => health.watch(monitor, signal)),
      ...runners.map((runner) => runner.run?.(signal)),
    ]);
    fatal.signal.throwIfAborted();
  } finally {
    server.close();
    reconciler.close();
    store.close();
  }
}
