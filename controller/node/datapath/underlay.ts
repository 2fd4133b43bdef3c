// The network that the node itself is on.
import { isPodLink, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import type { Address, Prefix } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import { listRoutes, MAIN_TABLE } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { Node } from "../../resources/node.ts";
import { FAMILIES } from "../../resources/pool.ts";
import type { AgentSettings } from "../../settings/settings.ts";

const USUAL_MTU = 1500;

/** One of the host's own addresses, and the link that has it. */
export interface Uplink {
  address: Address;
  prefix: Prefix;
  link: string;
  mtu: number;
}

/** The host's addresses, other than podwire's. Where two links have the same one, the wider subnet comes first. */
export function readUplinks(netlink: Netlink): Uplink[] {
  const links = new Map(listLinks(netlink).map((link) => [link.index, link]));
  let wayOut: Link[] | undefined;
  return listAddresses(netlink)
    .flatMap(({ link: index, address, prefix }) => {
      const link = links.get(index);
      if (!link || isPodLink(link.name) || link.name === TUNNEL_LINK || address.isLinkLocal) return [];
      if (link.name !== "lo" || address.isLoopback) return { address, prefix, link: link.name, mtu: link.mtu };
      // Routed fabrics put a node's address on the loopback device, whose MTU says nothing.
      wayOut ??= defaultLinks(netlink).flatMap((out) => links.get(out) ?? []);
      return { address, prefix, link: link.name, mtu: wayOut[0]?.mtu ?? USUAL_MTU };
    })
    .sort((a, b) => a.prefix.length - b.prefix.length);
}

/**
 * The addresses that the node should have. Off Kubernetes they default to those of the link with the best default
 * route, and one that has been reported is kept while the host has it: a floating address must not displace it.
 */
export function addressesFor(
  node: Node,
  settings: Pick<AgentSettings, "nodeIp" | "store">,
  netlink: Netlink,
): Address[] {
  if (settings.nodeIp.length > 0) return settings.nodeIp;
  if (node.internalIps.length > 0 || settings.store === "kubernetes") return node.internalIps;
  const present = listAddresses(netlink).filter(({ address }) => !address.isLinkLocal);
  const candidates = [
    ...present.filter(({ address }) => node.report?.addresses.some((reported) => reported.address.equals(address))),
    ...defaultLinks(netlink).flatMap((out) => present.filter(({ link }) => link === out)),
  ];
  return FAMILIES.flatMap((family) => candidates.find(({ address }) => address.family === family)?.address ?? []);
}

function defaultLinks(netlink: Netlink): number[] {
  return listRoutes(netlink, undefined, ({ destination, table }) => destination.length === 0 && table === MAIN_TABLE)
    .sort((a, b) => a.destination.family - b.destination.family || (a.metric ?? 0) - (b.metric ?? 0))
    .flatMap(({ link }) => link ?? []);
}
