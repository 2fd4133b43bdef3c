// The pod network's own nftables rules. They are few; all that varies with the cluster is in sets.

import { NODE_MARK } from "@podwire/shared/contracts/marks";
import { addressSets, bothFamilies, PODS_GROUP, rangeSets, type TablePart } from "../../kernel/nftables/parts.ts";
import { type Datapath, familiesAt } from "../../transport/datapath.ts";
import type { NodeState } from "../index.ts";
import { steersToNodes } from "./routes.ts";

const STEER = `meta mark set meta mark | ${NODE_MARK}`;

/** The sets nodes and pooled, which other features may use too, and the guard against forged sources. */
export function baseRules({ localNode, peerAddresses }: Datapath): TablePart {
  return {
    sets: { ...addressSets("nodes", (v) => peerAddresses.hosts.texts(v)), ...rangeSets("pooled", localNode.pooled) },
    chains: {
      prerouting: [`iifgroup ${PODS_GROUP} jump from-pod`],
      "from-pod": [
        `fib saddr . iif oif missing counter drop comment "a pod sends only from its own address"`,
        `ip daddr 127.0.0.0/8 counter drop comment "route_localnet is for replies only"`,
      ],
    },
  };
}

/** Marks pods' packets for a peer's own address, so that they take the path to that peer's pods. */
export function steeringRules({ datapath, underlay }: NodeState): TablePart {
  if (!familiesAt(datapath).some((family) => steersToNodes(datapath, family))) return {};
  return {
    chains: {
      // After kube-proxy's DNAT, since a Service may lead to a node.
      "after-dnat": [`iifgroup ${PODS_GROUP} goto steer-pod`],
      "steer-pod": bothFamilies((ip, v) => `${ip} daddr @nodes${v} goto to-node`),
      // The caller of a hostPort or a NodePort came by the uplink, and the answer goes back that way.
      "to-node": ["ct direction reply ct status dnat return", STEER],
      // IPVS translates a pod's packet after steering, and sends it on as if it were the host's own.
      "route-output": underlay.ipvs
        ? bothFamilies((ip, v) => `${ip} saddr @pooled${v} ${ip} daddr @nodes${v} ${STEER}`)
        : [],
    },
  };
}
