// From the cluster's state to the kernel's.
import { layOut } from "@podwire/shared/contracts/block-layout";
import { ROUTE_PROTOCOL, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { routesToPod } from "@podwire/shared/contracts/pod-routes";
import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Block } from "../../api/block.ts";
import type { BlockIndex } from "../../api/block-index.ts";
import { isSame } from "../../api/parse.ts";
import { FAMILIES, type Pool, poolOf } from "../../api/pool.ts";
import type { AgentSettings } from "../../config/index.ts";
import type { Attachment } from "../ipam/attachment.ts";
import type { DesiredState } from "../kernel/desired-state.ts";
import { priorityAmong } from "../kernel/host-rules.ts";
import { type Choose, UNPROVEN } from "./adjacency.ts";
import type { LocalNode } from "./local-node.ts";
import { type PeerState, planPeer } from "./peer.ts";
import { NODE_MARK, NODE_RULE_PRIORITY, NODE_TABLE, tunnelMac, VNI } from "./vxlan.ts";

/** Behind any route to a pod, even for a block of one address. */
const BLACKHOLE_METRIC = 4096;

/** A range whose pods are on this node. */
export interface OwnRange {
  cidr: Prefix;
  masquerade: boolean;
}

export interface Datapath {
  localNode: LocalNode;
  ranges: OwnRange[];
  own: DesiredState;
  /** A peer's wiring stays the same object until it changes. */
  peers: PeerState[];
}

type Settings = Pick<AgentSettings, "nodeName" | "vxlanPort" | "vxlanChecksumOffload">;

/** A pure function that remembers its answer for each peer, so that one more node costs the same in any cluster. */
export function datapathPlanner(
  settings: Settings,
  choose: Choose = UNPROVEN,
): (localNode: LocalNode, ranges: OwnRange[], blockIndex: BlockIndex) => Datapath {
  let last: LocalNode | undefined;
  let known = new WeakMap<Block[], PeerState>();
  const isOutdated = (adjacency: PeerState["adjacencies"][number]): boolean => adjacency.choice !== choose(adjacency);
  return (localNode, ranges, blockIndex) => {
    if (!isSame(localNode, last)) known = new WeakMap();
    last = localNode;
    const peers: PeerState[] = [];
    const isRouted = (block: Block): boolean => block.peer !== undefined && !blockIndex.yields(block);
    for (const [name, blocks] of blockIndex.byNode) {
      if (name === settings.nodeName) continue;
      let peer = known.get(blocks);
      if (!peer || peer.adjacencies.some(isOutdated)) {
        peer = planPeer(localNode, name, blocks.filter(isRouted), choose);
        known.set(blocks, peer);
      }
      peers.push(peer);
    }
    const tunnelled = localNode.mode === "vxlan" || peers.some(({ vteps }) => vteps.length > 0);
    const own = {
      ...wireNode(localNode, ranges, tunnelled, settings),
      rules: routingRules({ localNode, ranges, peers }, tunnelled),
    };
    return { localNode, ranges, peers, own };
  };
}

/** `lost` are ranges with live pods whose blocks have been deleted. */
export function ownRanges(blockIndex: BlockIndex, nodeName: string, lost: Prefix[], pools: Pool[]): OwnRange[] {
  return [
    // A block with no peer is one that the controller has not accepted, such as a pin outside every pool.
    ...blockIndex.routedTo(nodeName).flatMap(({ cidr, peer, masquerade = true }) => (peer ? { cidr, masquerade } : [])),
    ...lost.map((cidr) => ({ cidr, masquerade: poolOf(pools, cidr)?.spec.masquerade ?? true })),
  ];
}

/** The families of which the node has, or may soon have, pods. */
export function familiesAt({ localNode, ranges }: Pick<Datapath, "localNode" | "ranges">): Family[] {
  return FAMILIES.filter(
    (family) => localNode.families.includes(family) || ranges.some(({ cidr }) => cidr.family === family),
  );
}

export const sourcesAt = ({ uplinks }: LocalNode): Address[] => uplinks.map(({ address }) => address);

/** What the plugin made on the host for each pod. The agent puts back what is missing, and removes none of it. */
export function wirePods(attachments: Attachment[], { localNode, ranges }: Datapath): DesiredState {
  const sources = sourcesAt(localNode);
  const all = attachments.flatMap(({ key, addresses }) => addresses.map((address) => ({ device: key, address })));
  return {
    podLinks: attachments.map(({ key: name, addresses, details }) => {
      return { name, families: addresses.map(({ family }) => family), routesLocalnet: Boolean(details.ports?.length) };
    }),
    routes: all.flatMap(({ device, address }) => routesToPod(address, sources).map((route) => ({ ...route, device }))),
    addresses: all.flatMap(({ device, address }) => {
      const range = ranges.find(({ cidr }) => cidr.contains(address));
      return range ? { device, address: layOut(range.cidr).gateway } : [];
    }),
  };
}

function wireNode(localNode: LocalNode, ranges: OwnRange[], tunnelled: boolean, settings: Settings): DesiredState {
  // Or a packet for a free address would go back out by the default route, and round again.
  const routes = ranges.map(({ cidr }) => {
    return { destination: cidr, protocol: ROUTE_PROTOCOL, blackhole: true, metric: BLACKHOLE_METRIC };
  });
  if (!tunnelled) return { routes };
  return {
    routes,
    tunnels: [
      {
        name: TUNNEL_LINK,
        mtu: localNode.tunnelMtu,
        mac: tunnelMac(localNode.endpoint),
        vxlan: { vni: VNI, port: settings.vxlanPort, local: localNode.tunnelSource },
        checksumOffload: settings.vxlanChecksumOffload,
        sysctls: {
          // Peers' own addresses arrive here, though the main table routes them by the uplink.
          [`ipv4/conf/${TUNNEL_LINK}/rp_filter`]: "2",
          [`ipv4/conf/${TUNNEL_LINK}/forwarding`]: "1",
          [`ipv6/conf/${TUNNEL_LINK}/accept_ra`]: "0",
          [`ipv6/conf/${TUNNEL_LINK}/disable_ipv6`]: familiesAt({ localNode, ranges }).includes(6) ? "0" : "1",
        },
      },
    ],
    // kube-proxy masquerades to these, and peers route them back through the tunnel.
    addresses: localNode.gateways.map((address) => ({ device: TUNNEL_LINK, address })),
  };
}

/** On a host with no rules of its own there is one for each family, and only while there is a tunnel. */
function routingRules({ localNode, ranges, peers }: Omit<Datapath, "own">, tunnelled: boolean): Rule[] {
  return familiesAt({ localNode, ranges }).flatMap((family) => {
    const { diverts } = localNode.rules[family];
    const rule = {
      family,
      priority: priorityAmong(localNode.rules[family], NODE_RULE_PRIORITY),
      protocol: ROUTE_PROTOCOL,
    };
    const toNodes = { ...rule, mark: NODE_MARK, table: NODE_TABLE };
    if (!diverts) return tunnelled ? [toNodes] : [];
    const pods = [...localNode.pooled, ...ranges.map(({ cidr }) => cidr), ...peers.flatMap(({ strays }) => strays)];
    const toPods = AddressSet.of(pods).only(family).prefixes();
    return [toNodes, ...toPods.map((to) => ({ ...rule, to, table: MAIN_TABLE }))];
  });
}
