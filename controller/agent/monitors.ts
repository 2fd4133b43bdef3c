// All that the agent looks for on its node, again and again.

import { standsBy } from "../api/takeover.ts";
import type { Fault } from "../api/warning.ts";
import { FEATURES } from "./feature-list.ts";
import { type Monitor, monitorOf } from "./features/check.ts";
import type { AgentContext, FeatureRunner } from "./features/index.ts";
import { CONFIG_REASONS, watchCniConfigs } from "./install/index.ts";
import { conntrackFaults, diskFaults } from "./kernel/capacity.ts";

/** `failure` says why the last reconcile failed. */
export function monitorsOf(
  context: AgentContext,
  runners: FeatureRunner[],
  failure: () => string | undefined,
): Monitor[] {
  const { settings, informers, wake } = context;
  const unless = (problem: string | undefined, remedy: string): Fault[] => (problem ? [{ problem, remedy }] : []);
  /** Until the first reconcile has told, a Node with flannel's annotations may well be flannel's. */
  function isStandby(): boolean {
    const [state, node] = [context.state(), informers.nodes.get(settings.nodeName)];
    if (state) return standsBy(state.datapath.localNode.takeover);
    return !informers.nodes.synced || node?.flannel !== undefined;
  }
  const configProblems = watchCniConfigs(settings, wake);
  const ofFeatures = FEATURES.flatMap(({ monitors = {} }) => Object.entries(monitors)).map(([reason, check]) =>
    monitorOf(reason, () => {
      const state = context.state();
      // The host is flannel's. Only a firewall that would stop a takeover is of interest.
      if (state && isStandby() && reason !== "FirewallBlocks") return [];
      return state && check({ settings, state: async () => state });
    }),
  );
  return [
    monitorOf("AgentFailing", () => unless(failure(), "remove that cause, and the agent recovers by itself")),
    monitorOf("WatchFailing", () =>
      unless(informers.failure, "check the node's way to the cluster store, and the agent's rights there"),
    ),
    monitorOf("ConntrackNearlyFull", () => conntrackFaults(settings.sysctlDir)),
    monitorOf("DiskFull", () => diskFaults(settings.stateDir)),
    { reasons: CONFIG_REASONS, find: () => (isStandby() ? context.state() && [] : configProblems()) },
    ...ofFeatures,
    ...runners.flatMap(({ monitors = [] }) => monitors),
  ];
}
