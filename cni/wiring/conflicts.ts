// Finds addresses that are in use outside podwire, such as those of an earlier network's pods on cni0.
import { isDeviceLink, isPodLink, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import {
  addressesOfLink,
  addressesOfNamespace,
  listLinkedNamespaces,
  listLiveBridges,
  matchRoute,
} from "@podwire/shared/netlink/lookup";
import { type Route, readRoute } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";

/**
 * Gives a function that says whether the host, or a container behind a link that is not podwire's, holds an address.
 * Containers are looked into only where someone else's route or bridge covers the address, and at most once.
 */
export function conflictFinder(host: Netlink): (address: Address) => boolean {
  let bridged: ReturnType<typeof addressesOfLink> | undefined;
  let contained: Set<string> | undefined;
  return (address) => {
    if (contained?.has(address.toString())) return true;
    const route = foreignRoute(host, address);
    // One of the host's own addresses, or a pod of a network that routes to each.
    if (route?.destination.isSingle && !route.gateway) return true;
    // Check the bridges too, since a block's blackhole route hides a bridge's route to a wider subnet.
    bridged ??= listLiveBridges(host).flatMap(({ name, index }) => (isDeviceLink(name) ? [] : addressesOfLink(index)));
    if (!route && !bridged.some(({ prefix }) => prefix.contains(address))) return false;
    contained ??= addressesInContainers(host);
    return contained.has(address.toString());
  };
}

function foreignRoute(host: Netlink, address: Address): Route | undefined {
  const route = matchRoute(host, address, readRoute);
  return route && route.protocol !== ROUTE_PROTOCOL && route.destination.length > 0 ? route : undefined;
}

function addressesInContainers(host: Netlink): Set<string> {
  const foreign = new Set(listLinkedNamespaces(host).flatMap(({ link, nsid }) => (isPodLink(link) ? [] : nsid)));
  return new Set([...foreign].flatMap(addressesOfNamespace).map(({ address }) => address.toString()));
}
