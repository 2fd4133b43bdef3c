// The pod network itself: routes to pods, the transports' devices and rules, and the guard against forged sources.
// Every other feature builds on it.
import { join } from "node:path";
import type { Family, Prefix } from "@podwire/shared/ip";
import { describeFault } from "../../../api/warning.ts";
import { missingLinkKinds } from "../../kernel/requirements.ts";
import { familiesAt } from "../../transport/datapath.ts";
import { PATHS_FILE } from "../../transport/probe/memory.ts";
import { probeRules } from "../../transport/probe/rules.ts";
import type { Feature } from "../index.ts";
import { checkFirewalls, checkForeignRoutes, checkForwarding, checkLinkMtus, checkRoutingRules } from "./check-host.ts";
import { checkPeers } from "./check-peers.ts";
import { watchFirewalls } from "./firewall-watch.ts";
import { checkNetworkManagers } from "./network-managers.ts";
import { planNode, planPods, sourcesAt } from "./routes.ts";
import { baseRules, steeringRules } from "./rules.ts";

export const podnet: Feature = {
  kernel({ datapath, attachments, settings }) {
    const { localNode, transports } = datapath;
    const devices = transports.flatMap(
      (transport) => transport.planNode?.(localNode, familiesAt(datapath), settings) ?? [],
    );
    return [planNode(datapath), ...devices, planPods(attachments, datapath)];
  },

  nftables(state) {
    const { datapath, settings } = state;
    const vteps = (family: Family): string[] => datapath.peerAddresses.vteps.texts(family);
    const ofTransports = datapath.transports.flatMap((transport) => transport.rules?.(vteps, settings) ?? []);
    return [baseRules(datapath), ...ofTransports, probeRules(datapath.peers, settings), steeringRules(state)];
  },

  start(context) {
    let pooled: Prefix[] | undefined;
    return {
      run: (signal) => watchFirewalls(context, () => pooled, signal),
      applied({ datapath }) {
        pooled = datapath.localNode.pooled;
      },
      leases: ({ datapath }) => ({ sources: sourcesAt(datapath.localNode) }),
    };
  },

  missing: async () => missingLinkKinds(["veth"]),

  checks: {
    forwarding: checkForwarding,
    firewalls: checkFirewalls,
    "network-managers": checkNetworkManagers,
    "routing-rules": checkRoutingRules,
    "foreign-routes": checkForeignRoutes,
    mtu: checkLinkMtus,
    // Read from the node's report, since only the agent receives the probes.
    paths: async ({ state }) =>
      ((await state()).node.report?.problems ?? []).map(({ problem, remedy }) => ({ problem, remedy })),
    peers: checkPeers,
  },

  problems: ({ report }) =>
    (report?.problems ?? []).map((fault) => ({ reason: fault.reason, message: describeFault(fault) })),

  paths: (stateDir) => [join(stateDir, PATHS_FILE)],
};
