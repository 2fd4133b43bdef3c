import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import { listAddresses } from "@podwire/shared/netlink/address";
import type { Link } from "@podwire/shared/netlink/link";
import { listRoutes } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";

/**
 * Why a host interface cannot join a Network's bridge. The host loses the use of a bridge port, so only an unused
 * interface may become one.
 */
export function whyNoPort(
  netlink: Netlink,
  links: Link[],
  port: { name: string; bridge: string; mtu: number },
): string | undefined {
  const link = links.find(({ name }) => name === port.name);
  if (!link) return "does not exist";
  if (link.name.startsWith(LINK_PREFIX) || link.name === "lo" || link.kind === "bridge" || !link.mac) {
    return "is not an Ethernet interface of the node's own";
  }
  const master = links.find(({ index }) => index === link.master);
  if (master && master.name !== port.bridge) return `is already a port of ${master.name}`;
  const upper = links.find(({ parent, index, kind }) => parent === link.index && index !== parent && kind !== "veth");
  if (upper) return `carries ${upper.name}`;
  const held = listAddresses(netlink).find((entry) => entry.link === link.index && !entry.address.isLinkLocal);
  if (held) return `has the address ${held.address}`;
  const route = listRoutes(netlink).find(
    ({ link: index, destination: { first } }) => index === link.index && !first.isLinkLocal && !first.isMulticast,
  );
  if (route) return `has a route to ${route.destination}`;
  return link.mtu < port.mtu ? `has an MTU of ${link.mtu}, below the network's ${port.mtu}` : undefined;
}
