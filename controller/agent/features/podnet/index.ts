// The pod network itself: routes to pods, the transports' devices and rules, and the guard against forged sources.
// Every other feature builds on it.
import { join } from "node:path";
import type { Family } from "@podwire/shared/ip";
import { missingLinkKinds } from "../../kernel/requirements.ts";
import { familiesAt } from "../../transport/datapath.ts";
import { sourcesAt } from "../../transport/local-node.ts";
import { PATHS_FILE } from "../../transport/probe/memory.ts";
import { PROBER_REASONS } from "../../transport/probe/report.ts";
import { probeRules } from "../../transport/probe/rules.ts";
import { checkReported, onRoutingChange } from "../check.ts";
import type { Feature } from "../index.ts";
import { checkForeignRoutes, checkForwarding, checkLinkMtus, checkRoutingRules } from "./check-host.ts";
import { checkFirewalls } from "./firewalls/index.ts";
import { checkNetworkManagers } from "./network-managers.ts";
import { checkPeers } from "./paths/check.ts";
import { PathWatch } from "./paths/watch.ts";
import { planNode, planPods } from "./routes.ts";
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
    // Probes come before the transports, whose rules keep what has come through a tunnel to themselves.
    return [baseRules(datapath), probeRules(datapath.peers, settings), ...ofTransports, steeringRules(state)];
  },

  start(context) {
    const paths = new PathWatch(context);
    return {
      run: (signal) => paths.run(signal),
      poll: () => paths.poll(),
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
    paths: checkReported(PROBER_REASONS),
    peers: checkPeers,
  },

  monitors: {
    ForwardingOff: checkForwarding,
    FirewallBlocks: checkFirewalls,
    RoutingRuleDiverts: onRoutingChange(checkRoutingRules),
    ForeignRoutes: onRoutingChange(checkForeignRoutes),
    MtuTooLarge: onRoutingChange(checkLinkMtus),
  },

  paths: (stateDir) => [join(stateDir, PATHS_FILE)],
};
