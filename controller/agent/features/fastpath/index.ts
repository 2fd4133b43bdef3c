// An eBPF flow cache in front of netfilter. docs/fast-path.md says what it changes.
//
//   runner.ts    keeps it up; removal.ts takes it away once it is turned off
//   host.ts      changes the host, as links.ts and sysctls.ts decide, and notes that in record.ts
//   rules.ts     which packets it may learn from
//   cache.ts     loads program/, whose ingress.ts and egress.ts are the place to start

import { withNetlink } from "@podwire/shared/netlink/socket";
import { HOOKS } from "@podwire/shared/netlink/traffic-filters";
import { checkReported, type Difference, unlessTableIsActive } from "../check.ts";
import type { Feature, NodeState } from "../index.ts";
import { hostOf, listTcLinks, uninstall } from "./host.ts";
import { isFit, isOurs, linksOf } from "./links.ts";
import { REASON, remover } from "./removal.ts";
import { TABLE } from "./rules.ts";
import { FastPathRunner } from "./runner.ts";
import { sysctlChanges } from "./sysctls.ts";

export const fastPath: Feature = {
  start: (context) => (context.settings.fastPath ? new FastPathRunner(context) : remover(context)),

  // Read from the node's report, since only the agent has the right to load programs.
  checks: { "fast-path": checkReported([REASON]) },

  async drift({ settings }, state) {
    const isFailing = state.node.report?.problems?.some(({ reason }) => reason === REASON);
    return settings.fastPath && !isFailing ? driftOf(state) : [];
  },

  cleanUp: (stateDir, sysctlDir) => withNetlink((netlink) => uninstall(hostOf(netlink, { stateDir, sysctlDir }), [])),
};

function driftOf(state: NodeState): Difference[] {
  const names = linksOf(state, Date.now());
  const bare = withNetlink(listTcLinks)
    .filter((link) => names.has(link.name) && isFit(link))
    .filter(({ filters }) => filters.filter(isOurs).length < HOOKS.length);
  const { wanted } = sysctlChanges(state.settings.sysctlDir);
  return [
    ...bare.map(({ name }) => ({ state: "missing", object: `the fast path's filters on ${name}` })),
    ...Object.keys(wanted).map((path) => ({ state: "different", object: `sysctl ${path}` })),
    ...unlessTableIsActive(TABLE, "feeds the fast path"),
  ];
}
