// What converting and handing back both do to a pod's veth.

import type { Address } from "@podwire/shared/ip";
import { type Link, type LinkSettings, renameLink, setLink } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import { type Neighbour, setNeighbour } from "@podwire/shared/netlink/neighbour";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { applySysctls, readSysctl } from "@podwire/shared/system/sysctl";
import type { BridgePort } from "./survey.ts";

/** Runs requests about pods, any of which may end meanwhile. */
export function runForPods(netlink: Netlink, requests: Request[], ...harmless: string[]): void {
  for (const failure of netlink.attempt(requests).values()) if (!hasCode(failure, "ENODEV", ...harmless)) throw failure;
}

/** Before Linux 6.2 the link must go down for that, which costs its pod about a second and no connection. */
export function rename(netlink: Netlink, link: Link, to: string, settings: LinkSettings = {}): void {
  const request = renameLink(link, to, settings);
  const failure = netlink.attempt([request]).get(request);
  if (failure && !hasCode(failure, "EBUSY", "ENODEV")) throw failure;
  if (failure)
    runForPods(netlink, [setLink(link.name, { up: false }), renameLink(link, to, { ...settings, up: true })]);
}

/** A bridge takes the replies to ARP on its ports, so while a port has routes of its own, these must be permanent. */
export function neighboursOf({ link, far, addresses }: BridgePort, permanent: boolean, on = link.index): Request[] {
  const entry = (address: Address): Neighbour => ({ table: "neighbour", link: on, address, mac: far?.mac, permanent });
  return addresses.map((address) => setNeighbour(entry(address)));
}

/** Turns strict reverse-path filtering loose on a link, and gives its earlier setting if it had to. */
export function loosen(sysctlDir: string, link: string): string | undefined {
  const path = (owner: string): string => `ipv4/conf/${owner}/rp_filter`;
  const own = readSysctl(sysctlDir, path(link));
  if (Math.max(Number(own), Number(readSysctl(sysctlDir, path("all")))) !== 1) return undefined;
  applySysctls(sysctlDir, { [path(link)]: "2" });
  return own;
}
