import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { Address, Prefix } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findLink } from "@podwire/shared/netlink/link";
import { listRoutes } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";

/** The first thing that is missing from a pod's wiring, if anything is. */
export function findDrift(
  host: Netlink,
  pod: Netlink,
  { hostName, podName, addresses }: { hostName: string; podName: string; addresses: string[] },
): string | undefined {
  const hostEnd = findLink(host, hostName);
  if (!hostEnd?.up) return `the host's link ${hostName} is ${hostEnd ? "down" : "gone"}`;
  const podEnd = findLink(pod, podName);
  if (!podEnd?.up) return `the pod's link ${podName} is ${podEnd ? "down" : "gone"}`;

  const held = listAddresses(pod).filter(({ link }) => link === podEnd.index);
  const hostRoutes = listRoutes(host, ROUTE_PROTOCOL).filter(({ link }) => link === hostEnd.index);
  // Accept routes of any protocol and table, because a later plugin in the chain may have moved them.
  const podRoutes = listRoutes(pod).filter(({ link, gateway }) => link === podEnd.index && gateway);
  for (const address of addresses.flatMap((text) => Address.tryParse(text) ?? [])) {
    if (!held.some((entry) => entry.address.equals(address))) return `${podName} has lost its address ${address}`;
    if (!hostRoutes.some(({ destination }) => destination.equals(Prefix.of(address)))) {
      return `the host has lost its route to ${address}`;
    }
    if (!podRoutes.some(({ destination }) => destination.family === address.family)) {
      return `the pod has lost its IPv${address.family} route through ${podName}`;
    }
  }
  return undefined;
}
