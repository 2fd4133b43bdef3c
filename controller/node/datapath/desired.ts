// From the cluster's state to the kernel's.
import { layOut } from "@podwire/shared/contracts/block-layout";
import { ROUTE_PROTOCOL, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { routesToPod } from "@podwire/shared/contracts/pod-routes";
import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Block } from "../../resources/block.ts";
import { isSame } from "../../resources/parse.ts";
import { FAMILIES, type Pool, poolOf } from "../../resources/pool.ts";
import type { AgentSettings } from "../../settings/settings.ts";
import type { Attachment } from "../attachments/attachment.ts";
import type { Census } from "../census.ts";
import type { Wiring } from "../kernel/wiring.ts";
import { type Choose, UNPROVEN } from "./adjacency.ts";
import { priorityAmong } from "./host-rules.ts";
import { type PeerWiring, wirePeer } from "./peer.ts";
import type { Site } from "./site.ts";
import { NODE_MARK, NODE_RULE_PRIORITY, NODE_TABLE, tunnelMac, VNI } from "./tunnel.ts";

/** Behind any route to a pod, even for a block of one address. */
const BLACKHOLE_METRIC = 4096;

/** A range whose pods are on this node. */
export interface OwnRange {
  cidr: Prefix;
  masquerade: boolean;
}

export interface Datapath {
  site: Site;
  ranges: OwnRange[];
  own: Wiring;
  /** A peer's wiring stays the same object until it changes. */
  peers: PeerWiring[];
}

type Settings = Pick<AgentSettings, "nodeName" | "vxlanPort" | "vxlanChecksumOffload">;

/** A pure function that remembers its answer for each peer, so that one more node costs the same in any cluster. */
export function datapathPlanner(
  settings: Settings,
  choose: Choose = UNPROVEN,
): (site: Site, ranges: OwnRange[], census: Census) => Datapath {
  let last: Site | undefined;
  let known = new WeakMap<Block[], PeerWiring>();
  const isOutdated = (adjacency: PeerWiring["adjacencies"][number]): boolean => adjacency.choice !== choose(adjacency);
  return (site, ranges, census) => {
    if (!isSame(site, last)) known = new WeakMap();
    last = site;
    const peers: PeerWiring[] = [];
    const isRouted = (block: Block): boolean => block.peer !== undefined && !census.yields(block);
    for (const [name, blocks] of census.byNode) {
      if (name === settings.nodeName) continue;
      let peer = known.get(blocks);
      if (!peer || peer.adjacencies.some(isOutdated)) {
        peer = wirePeer(site, name, blocks.filter(isRouted), choose);
        known.set(blocks, peer);
      }
      peers.push(peer);
    }
    const tunnelled = site.mode === "vxlan" || peers.some(({ senders }) => senders.length > 0);
    const own = {
      ...wireNode(site, ranges, tunnelled, settings),
      rules: routingRules({ site, ranges, peers }, tunnelled),
    };
    return { site, ranges, peers, own };
  };
}

/** `lost` are ranges with live pods whose blocks have been deleted. */
export function ownRanges(census: Census, nodeName: string, lost: Prefix[], pools: Pool[]): OwnRange[] {
  return [
    // A block with no peer is one that the controller has not accepted, such as a pin outside every pool.
    ...census.routedTo(nodeName).flatMap(({ cidr, peer, masquerade = true }) => (peer ? { cidr, masquerade } : [])),
    ...lost.map((cidr) => ({ cidr, masquerade: poolOf(pools, cidr)?.spec.masquerade ?? true })),
  ];
}

/** The families of which the node has, or may soon have, pods. */
export function familiesAt({ site, ranges }: Pick<Datapath, "site" | "ranges">): Family[] {
  return FAMILIES.filter(
    (family) => site.families.includes(family) || ranges.some(({ cidr }) => cidr.family === family),
  );
}

export const sourcesAt = ({ uplinks }: Site): Address[] => uplinks.map(({ address }) => address);

/** What the plugin made on the host for each pod. The agent puts back what is missing, and removes none of it. */
export function wirePods(attachments: Attachment[], { site, ranges }: Datapath): Wiring {
  const sources = sourcesAt(site);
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

function wireNode(site: Site, ranges: OwnRange[], tunnelled: boolean, settings: Settings): Wiring {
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
        mtu: site.tunnelMtu,
        mac: tunnelMac(site.endpoint),
        vxlan: { vni: VNI, port: settings.vxlanPort, local: site.tunnelSource },
        checksumOffload: settings.vxlanChecksumOffload,
        sysctls: {
          // Peers' own addresses arrive here, though the main table routes them by the uplink.
          [`ipv4/conf/${TUNNEL_LINK}/rp_filter`]: "2",
          [`ipv4/conf/${TUNNEL_LINK}/forwarding`]: "1",
          [`ipv6/conf/${TUNNEL_LINK}/accept_ra`]: "0",
          [`ipv6/conf/${TUNNEL_LINK}/disable_ipv6`]: familiesAt({ site, ranges }).includes(6) ? "0" : "1",
        },
      },
    ],
    // kube-proxy masquerades to these, and peers route them back through the tunnel.
    addresses: site.gateways.map((address) => ({ device: TUNNEL_LINK, address })),
  };
}

/** On a host with no rules of its own there is one for each family, and only while there is a tunnel. */
function routingRules({ site, ranges, peers }: Omit<Datapath, "own">, tunnelled: boolean): Rule[] {
  return familiesAt({ site, ranges }).flatMap((family) => {
    const { diverts } = site.rules[family];
    const rule = { family, priority: priorityAmong(site.rules[family], NODE_RULE_PRIORITY), protocol: ROUTE_PROTOCOL };
    const toNodes = { ...rule, mark: NODE_MARK, table: NODE_TABLE };
    if (!diverts) return tunnelled ? [toNodes] : [];
    const pods = [...site.pooled, ...ranges.map(({ cidr }) => cidr), ...peers.flatMap(({ strays }) => strays)];
    const toPods = AddressSet.of(pods).only(family).prefixes();
    return [toNodes, ...toPods.map((to) => ({ ...rule, to, table: MAIN_TABLE }))];
  });
}
