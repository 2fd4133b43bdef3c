// What keeps pods' packets off every link but WireGuard's. It is all in the kernel, and names no device by its index,
// so it holds with the agent down and with the device deleted.

import { NODE_MARK, ROUTE_PROTOCOL, WIREGUARD_LINK } from "@podwire/shared/contracts/marks";
import { FIRST_NUMBER, LAST_NUMBER, PARKED_GROUP } from "@podwire/shared/contracts/network-marks";
import { AddressSet, type Prefix } from "@podwire/shared/ip";
import type { Route } from "@podwire/shared/netlink/route";
import { addressSets, bothFamilies, PODS_GROUP, rangeSets, type TablePart } from "../../kernel/nftables/parts.ts";
import { type Datapath, familiesAt } from "../../transport/datapath.ts";
import type { NodeState } from "../index.ts";

/** Behind the blackholes of the node's own blocks, one of which may be as large as its pool. */
const BLACKHOLE_METRIC = 4097;
const STEER = `meta mark set meta mark | ${NODE_MARK}`;

/** Every address that a pod may have. The nodes' own subnets are left out, should a pool overlap them. */
export function guardedRanges(datapath: Datapath): Prefix[] {
  const { localNode, ranges, peers } = datapath;
  const pods = [...localNode.pooled, ...ranges.map(({ cidr }) => cidr), ...peers.flatMap(({ strays }) => strays)];
  const routed = familiesAt(datapath);
  const nodes = AddressSet.of(localNode.uplinks.map(({ prefix }) => prefix));
  return AddressSet.of(pods.filter(({ family }) => routed.includes(family)))
    .subtract(nodes)
    .prefixes();
}

/** Keeps what no peer's route takes from the default route. */
export const blackholesOf = (ranges: Prefix[]): Route[] =>
  ranges.map((destination) => ({ destination, protocol: ROUTE_PROTOCOL, blackhole: true, metric: BLACKHOLE_METRIC }));

export function encryptionRules({ datapath, settings }: NodeState): TablePart[] {
  const { localNode, peerAddresses } = datapath;
  if (!localNode.encryption) return [];
  const ofNetworks = `udp dport ${settings.vxlanPort} @th,96,24 ${FIRST_NUMBER}-${LAST_NUMBER}`;
  const steering = {
    sets: addressSets("encrypted", (v) => peerAddresses.encrypted.texts(v)),
    chains: {
      "route-output": bothFamilies((ip, v) => `${ip} daddr @encrypted${v} jump to-encrypted`),
      // Of the host's own packets for a peer, those that hold a pod's: as the source, in a tunnel, or quoted in an error.
      "to-encrypted": [
        ...bothFamilies((ip, v) => `${ip} saddr @pooled${v} ${STEER}`),
        `${ofNetworks} ${STEER}`,
        `ct state related meta l4proto { icmp, ipv6-icmp } ${STEER}`,
      ],
    },
  };
  const { pair, port, isRequired } = localNode.encryption;
  // A NAT rule that changed the port would have the peer follow it there. With no key, the port may be another program's.
  const untracked = {
    chains: { prerouting: [`udp dport ${port} fib daddr type local notrack`], output: [`udp sport ${port} notrack`] },
  };
  return [steering, pair ? untracked : {}, isRequired ? guards(datapath, ofNetworks) : {}];
}

function guards(datapath: Datapath, ofNetworks: string): TablePart {
  const inside = (side: "iif" | "oif"): string[] =>
    [`group ${PODS_GROUP}`, `name "${WIREGUARD_LINK}"`, 'name "lo"', `group ${PARKED_GROUP}-${LAST_NUMBER}`].map(
      (match) => `${side}${match} accept`,
    );
  return {
    sets: rangeSets("guarded", guardedRanges(datapath)),
    chains: {
      arriving: [
        ...inside("iif"),
        ...bothFamilies((ip, v) => `${ip} saddr @guarded${v} goto came-in-clear`),
        ...bothFamilies((ip, v) => `${ip} daddr @guarded${v} ${ip} saddr @nodes${v} goto came-in-clear`),
        `${ofNetworks} goto came-in-clear`,
      ],
      "came-in-clear": ['counter drop comment "nothing of a pod is accepted in clear"'],
      departing: [
        ...inside("oif"),
        ...bothFamilies((ip, v) => `${ip} daddr @guarded${v} goto going-in-clear`),
        ...bothFamilies((ip, v) => `meta mark & ${NODE_MARK} != 0 ${ip} daddr @nodes${v} goto going-in-clear`),
        `${ofNetworks} goto going-in-clear`,
      ],
      "going-in-clear": ['counter drop comment "nothing of a pod is sent in clear"'],
    },
  };
}
