// The agent. It changes nothing when it stops, so traffic and pods do not notice.
import { messageOf } from "@podwire/shared/system/text";
import { Registry } from "prom-client";
import { NODES } from "../api/index.ts";
import type { AgentSettings } from "../config/index.ts";
import { createRecorder } from "../runtime/events.ts";
import { createLog } from "../runtime/log.ts";
import { openStore } from "../runtime/open-store.ts";
import { ReconcileLoop } from "../runtime/reconcile-loop.ts";
import { serve } from "../runtime/server.ts";
import { unlessAborted } from "../store/waiting.ts";
import { relayAnnotations } from "./features/annotations/relay.ts";
import { NodeView } from "./features/informers.ts";
import { serveNetworks } from "./features/networks/index.ts";
import { watchRivals } from "./features/podnet/firewall-watch.ts";
import { Enforcer } from "./features/policy/enforcer.ts";
import { watchCniConfigs } from "./install/index.ts";
import { deletedMount } from "./install/mounts.ts";
import { Publisher } from "./ipam/publisher.ts";
import { Agent } from "./reconciler.ts";
import { recordSettings } from "./recorded-settings.ts";
import type { Warn } from "./recorder.ts";

/** Node cannot wait on a netlink socket, so the kernel is asked on this beat, which is most of an idle agent's cost. */
const POLL_MS = 500;

export async function runAgent(settings: AgentSettings, stop: AbortSignal): Promise<void> {
  const { nodeName: name, stateDir, cniBinDir, cniConfDir } = settings;
  const log = createLog(settings.logLevel);
  const store = await openStore(settings.store, settings);
  const recorder = createRecorder(store, "podwire-agent", log);
  const registry = new Registry();
  const reconciling = new ReconcileLoop("agent_reconcile", registry, log);
  const reporting = new ReconcileLoop("agent_report", registry, log);
  const view = new NodeView(store, name, log, () => {
    reconciling.wake();
    reporting.wake();
    policy.blocksMayHaveChanged();
  });
  const warn: Warn = (reason, message) =>
    recorder.warn({ ...NODES, name, uid: view.nodes.get(name)?.uid }, reason, message);
  const onKubernetes = store.registersNodes;
  const { blocks } = view;
  const policy: Enforcer = new Enforcer({
    settings,
    store,
    blocks,
    registry,
    log,
    recorder,
    onChange: reconciling.wake,
  });
  const agent = new Agent({ settings, view, policy, onKubernetes, registry, log, warn, wake: reconciling.wake });
  const publisher = new Publisher(store, view.nodes, name);
  const doomed = new AbortController();
  const signal = AbortSignal.any([stop, doomed.signal]);

  async function pass(): Promise<number> {
    const deleted = deletedMount([stateDir, cniBinDir, cniConfDir]);
    if (deleted) doomed.abort(new Error(`${deleted} was deleted on the host; a restart mounts it again`));
    return agent.pass().finally(reporting.wake);
  }

  function poll(): void {
    try {
      agent.poll();
      policy.poll();
    } catch (error) {
      log.debug(`cannot watch the kernel: ${messageOf(error)}`);
    }
  }

  const server = await serve(settings.listen, {
    healthy: () => reconciling.stuck ?? policy.stuck,
    // Once it serves pods it goes on without the store, so an API outage does not turn every agent unready.
    ready: () =>
      reconciling.failure ??
      policy.failure ??
      (agent.serving ? undefined : (view.problem ?? policy.awaited ?? reporting.failure ?? "waiting for a block")),
    registry,
    json: { "/v1/ipam": () => agent.ipam },
  });
  // Only now: a second agent that was started by mistake has failed to listen.
  recordSettings(settings, log);
  using _polling = setInterval(poll, POLL_MS);
  try {
    await Promise.all([
      view.run(signal),
      policy.run(signal),
      reconciling.run(pass, signal),
      // A write that is under way may wait long for its answer, and nothing depends on it.
      unlessAborted(
        reporting.run(() => publisher.publish(agent.standing, agent.nodeCount), signal),
        signal,
      ).catch(() => {}),
      serveNetworks({ settings, store, nodes: view.nodes, nodeCount: () => agent.nodeCount, registry, log }, signal),
      watchRivals(warn, log, signal),
      watchCniConfigs({ settings, warn, log, wake: reconciling.wake }, signal),
      relayAnnotations({ stateDir, store, recorder, registry, log }, signal),
    ]);
    doomed.signal.throwIfAborted();
  } finally {
    server.close();
    agent.close();
    store.close();
  }
}
