// The packets that a host's firewall must pass, as samples to put through its rules.

import { LINK_PREFIX, POD_GROUP, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import type { Address, Family } from "@podwire/shared/ip";
import { gatewaysOf } from "../../../../api/block.ts";
import type { Uplink } from "../../../kernel/underlay.ts";
import { familiesAt } from "../../../transport/datapath.ts";
import { uplinkFor } from "../../../transport/position.ts";
import type { NodeState } from "../../index.ts";

export interface Interface {
  name: string;
  group: number;
  index?: number;
}

/** A field that is absent could have any value. */
export interface Packet {
  hook: "forward" | "input" | "output";
  family: Family;
  iif?: Interface;
  oif?: Interface;
  source?: Address;
  destination?: Address;
  protocol: number;
  port?: number;
  state: "new" | "established" | "untracked";
}

const [TCP, UDP] = [6, 17];
/** Stands for any port of a pod. No rule is likely to name it. */
const POD_PORT = 47_113;
const POD: Interface = { name: `${LINK_PREFIX}000000000000`, group: POD_GROUP };
const NONE: Interface = { name: "", group: 0 };
const device = (name: string): Interface => ({ name, group: 0 });

/** What can be asked with no knowledge of the cluster: whether one pod of the node reaches another. */
export function betweenOwnPods(family: Family, address?: Address): Packet[] {
  return connection({ family, iif: POD, oif: POD, source: address, destination: address?.add(1) });
}

export function packetsOf({ datapath, blockIndex, settings }: NodeState): Packet[] {
  const { localNode, peers, transports } = datapath;
  // One peer of each transport stands for the others.
  const samples = transports.flatMap((transport) => {
    const peer = peers.find(({ paths }) => paths.some((path) => path.transport === transport));
    return peer ? { transport, peer } : [];
  });
  const podAt = (gateways: Address[], family: Family): Address | undefined =>
    gateways.find((gateway) => gateway.family === family)?.add(1);

  const forwarded = familiesAt(datapath).flatMap((family) => {
    const own = podAt(localNode.gateways, family);
    const across = samples.flatMap(({ transport, peer }) => {
      const theirs = podAt(gatewaysOf(blockIndex.routedTo(peer.name)), family);
      const link = transport.isOverlay ? (transport.devices[0] ?? TUNNEL_LINK) : uplinkFor(localNode, family)?.link;
      if (!link || !theirs) return [];
      return [
        ...connection({ family, iif: POD, oif: device(link), source: own, destination: theirs }),
        ...connection({ family, iif: device(link), oif: POD, source: theirs, destination: own }),
      ];
    });
    const uplink = uplinkFor(localNode, family);
    return [...betweenOwnPods(family, own), ...across, ...(uplink ? toNodesNetwork(uplink, own) : [])];
  });

  const own = localNode.tunnelSource;
  const name = localNode.uplinks.find(({ address }) => address.equals(own))?.link;
  const uplink = name ? device(name) : undefined;
  const outerPackets = (far: Address | undefined, port: number): Packet[] => {
    if (far?.family !== own.family) return [];
    const outer = { family: own.family, protocol: UDP, port, state: "untracked" } as const;
    return [
      { ...outer, hook: "input", iif: uplink, oif: NONE, source: far, destination: own },
      { ...outer, hook: "output", iif: NONE, oif: uplink, source: own, destination: far },
    ];
  };
  const vtep = samples.flatMap(({ transport, peer }) => (transport.isOverlay ? peer.vteps : []))[0];
  const encrypted = peers.find(({ wireguardPeers }) => wireguardPeers.length > 0)?.wireguardPeers[0]?.endpoint?.address;
  return [...forwarded, ...outerPackets(vtep, settings.vxlanPort), ...outerPackets(encrypted, settings.wireguardPort)];
}

/** A pod's connection to a neighbour of its node, such as the API server. A firewall may rightly choose its ports. */
function toNodesNetwork({ address, link }: Uplink, pod: Address | undefined): Packet[] {
  const common = { hook: "forward", family: address.family, protocol: TCP } as const;
  const neighbour = address.add(address.toBigInt() % 2n === 0n ? 1 : -1);
  return [
    { ...common, iif: POD, oif: device(link), source: pod, destination: neighbour, state: "new" },
    { ...common, iif: device(link), oif: POD, source: neighbour, destination: pod, state: "established" },
  ];
}

function connection(way: Omit<Packet, "hook" | "protocol" | "port" | "state">): Packet[] {
  const packet = { ...way, hook: "forward", protocol: TCP, port: POD_PORT } as const;
  return [
    { ...packet, state: "new" },
    { ...packet, state: "established" },
  ];
}
