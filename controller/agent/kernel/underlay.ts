// The underlay: the network that the node itself is on.
import { isDeviceLink, isPodLink, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { type Address, Prefix } from "@podwire/shared/ip";
import { type ListedAddress, listAddresses } from "@podwire/shared/netlink/address";
import { type HostRoute, listUpstreamRoutes } from "@podwire/shared/netlink/host-route";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import { type ListedRule, listRules } from "@podwire/shared/netlink/rule";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { readSysctl } from "@podwire/shared/system/sysctl";
import type { Node } from "../../api/node.ts";
import { FAMILIES } from "../../api/pool.ts";
import type { AgentSettings } from "../../config/index.ts";

const DEFAULT_MTU = 1500;
/** Where kube-proxy in IPVS mode puts the Services' addresses. */
export const IPVS_LINK = "kube-ipvs0";

/** One of the host's own addresses, and the link that has it. */
export interface Uplink {
  address: Address;
  prefix: Prefix;
  link: string;
  mtu: number;
  /** The host may have no route to the subnet, so a route through a neighbour must say that it is one. */
  onlink?: true;
  /** The next hop of the host's default route, where that leaves by this link. */
  gateway?: Address;
}

/** A link by which the host's own packets leave with another address than masquerade would take. */
export interface Exit {
  link: number;
  source: Address;
  /** The link's own subnets, towards which the host uses the link's addresses. */
  subnets: Prefix[];
}

export interface Underlay {
  /** The addresses that the node should have. */
  addresses: Address[];
  /** Those that the host has, other than podwire's. Where two links have the same one, the wider subnet is first. */
  present: Uplink[];
  exits: Exit[];
  rules: ListedRule[];
  /** The first and last port from which the host opens connections. */
  localPorts: [number, number];
  /** The Services' addresses, where kube-proxy runs in IPVS mode. */
  ipvs?: Address[];
}

type Settings = Pick<AgentSettings, "nodeIp" | "store" | "sysctlDir">;

export function readUnderlay(netlink: Netlink, node: Node, settings: Settings): Underlay {
  const links = new Map(listLinks(netlink).map((link) => [link.index, link]));
  const ipvsLink = links.values().find(({ name }) => name === IPVS_LINK)?.index;
  const all = listAddresses(netlink).filter(({ address }) => !address.isLinkLocal);
  const held = all.filter(({ link }) => {
    const name = links.get(link)?.name;
    return name && !isPodLink(name) && !isDeviceLink(name) && link !== ipvsLink;
  });
  const routes = listUpstreamRoutes(netlink).filter(
    ({ protocol, links }) => protocol !== ROUTE_PROTOCOL && links.length > 0,
  );
  return {
    addresses: addressesFor(node, settings, held, routes),
    present: held.flatMap((entry) => uplinkOf(entry, links, routes)).sort((a, b) => a.prefix.length - b.prefix.length),
    exits: exitsOf(routes, held),
    rules: listRules(netlink),
    localPorts: readLocalPorts(settings.sysctlDir),
    ipvs: ipvsLink === undefined ? undefined : all.flatMap(({ link, address }) => (link === ipvsLink ? address : [])),
  };
}

function readLocalPorts(sysctlDir: string): Underlay["localPorts"] {
  const [, first = 32_768, last = 60_999] =
    /(\d+)\s+(\d+)/.exec(readSysctl(sysctlDir, "ipv4/ip_local_port_range") ?? "") ?? [];
  return [Number(first), Number(last)];
}

function uplinkOf(entry: ListedAddress, links: Map<number, Link>, routes: HostRoute[]): Uplink[] {
  const { address, prefix, prefixRoute } = entry;
  const link = links.get(entry.link);
  if (!link) return [];
  if ((link.name !== "lo" && link.kind !== "dummy") || address.isLoopback) {
    const best = routes.find(({ destination }) => destination.family === address.family && destination.length === 0);
    const gateway = best?.links[0] === link.index ? best.gateway : undefined;
    return [{ address, prefix, link: link.name, mtu: link.mtu, onlink: prefixRoute ? undefined : true, gateway }];
  }
  // Routed fabrics put a node's address on a link that leads nowhere: it has no neighbours, and its MTU says nothing.
  const route = routes.find(({ destination }) => destination.family === address.family) ?? routes[0];
  const mtus = route?.links.flatMap((index) => links.get(index)?.mtu ?? []) ?? [];
  const mtu = mtus.length > 0 ? Math.min(...mtus) : DEFAULT_MTU;
  return [{ address, prefix: Prefix.of(address), link: link.name, mtu }];
}

/**
 * The addresses that the node should have. Off Kubernetes a node's addresses default to those from which it uses its
 * best default route. One that has been reported is kept while the host has it: a floating address must not displace
 * it.
 */
function addressesFor(node: Node, settings: Settings, held: ListedAddress[], routes: HostRoute[]): Address[] {
  const chosen = node.nodeIp ?? settings.nodeIp;
  if (chosen.length > 0) return chosen;
  if (node.internalIps.length > 0 || settings.store === "kubernetes") return node.internalIps;
  const usable = held.filter(({ global }) => global).sort((a, b) => Number(a.secondary) - Number(b.secondary));
  const among = (addresses: Address[]): ListedAddress[] =>
    usable.filter(({ address }) => addresses.some((other) => other.equals(address)));
  const defaults = routes
    .filter(({ destination }) => destination.length === 0)
    .sort((a, b) => a.destination.family - b.destination.family);
  const candidates = [
    ...among(node.report?.addresses.map(({ address }) => address) ?? []),
    ...FAMILIES.flatMap((family) =>
      among([defaults.find((r) => r.destination.family === family)?.source ?? []].flat()),
    ),
    ...defaults.flatMap(({ links }) => usable.filter(({ link }) => links.includes(link))),
  ];
  return FAMILIES.flatMap((family) => candidates.find(({ address }) => address.family === family)?.address ?? []);
}

/** The links that need an explicit SNAT. Masquerade takes the link's first address, whatever source the route names. */
function exitsOf(routes: HostRoute[], held: ListedAddress[]): Exit[] {
  return FAMILIES.flatMap((family) => {
    const ofFamily = routes.filter(({ destination }) => destination.family === family);
    return [...new Set(ofFamily.flatMap(({ links }) => links))].flatMap((link) => {
      const source = ofFamily.find(({ links }) => links.includes(link))?.source;
      const own = held.filter((entry) => entry.link === link && entry.address.family === family);
      // Of IPv6 addresses it takes the best match, which need not be the first.
      const isTaken = source && own[0]?.address.equals(source) && (family === 4 || own.length === 1);
      if (!source || isTaken) return [];
      return { link, source, subnets: own.flatMap(({ prefix }) => (prefix.contains(source) ? [] : prefix)) };
    });
  });
}

export function isHostAddress({ present }: Underlay, ip: Address): boolean {
  return ip.isLoopback || present.some(({ address }) => address.equals(ip));
}
