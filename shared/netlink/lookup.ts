// Narrow questions about links, addresses and routes, which the kernel answers without listing all that a node has.
import type { Address } from "../ip/index.ts";
import { unless } from "../system/libc.ts";
import { type LinkAddress, readLinkAddress } from "./address.ts";
import { type Link, readLink } from "./link.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  cString,
  familyCode,
  join,
  nested,
  parseAttributes,
  type Request,
  readString,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import { RTM_GETROUTE } from "./route.ts";
import type { Netlink } from "./socket.ts";
import { streamDump } from "./stream.ts";

const NETLINK_ROUTE = 0;
const RTM_GETLINK = 18;
const RTM_GETADDR = 22;
const RTM_F_LOOKUP_TABLE = 0x1000;
const RTM_F_FIB_MATCH = 0x2000;
const RTA_DST = 1;
const IFINFOMSG_BYTES = 16;
const IFLA = { IFNAME: 3, LINKINFO: 18, EXT_MASK: 29, LINK_NETNSID: 37 };
const IFLA_INFO_KIND = 1;
const IFF_LOWER_UP = 0x10000;
const RTEXT_FILTER_SKIP_STATS = 8;
const IFA_TARGET_NETNSID = 10;

/**
 * The route that the host's own packets for an address take, after all routing rules, as `read` reads it. Undefined
 * where the host would drop them.
 */
export function matchRoute<T>(netlink: Netlink, address: Address, read: (body: Buffer) => T): T | undefined {
  const destination = bytesOf(address);
  const flags = u32(RTM_F_FIB_MATCH | RTM_F_LOOKUP_TABLE);
  const body = join(
    [familyCode(address.family), destination.length * 8],
    zeros(6),
    flags,
    attribute(RTA_DST, destination),
  );
  const request = { action: `look up the route to ${address}`, type: RTM_GETROUTE, flags: 0, body };
  // These errors mean no route, or a blackhole, unreachable or prohibit route.
  return unless(["ENETUNREACH", "EINVAL", "EHOSTUNREACH", "EACCES"], () => netlink.get(request, read));
}

/** The bridges that have a carrier, which takes a live port. */
export function listLiveBridges(netlink: Netlink): Link[] {
  const request = linkQuery(nested(IFLA.LINKINFO, attribute(IFLA_INFO_KIND, cString("bridge"))));
  // A kernel that has not loaded its bridge module ignores the filter.
  return netlink.dump(request, (body) => {
    const link = body.readUInt32LE(8) & IFF_LOWER_UP && body.includes("bridge\0") ? readLink(body) : undefined;
    return link?.kind === "bridge" ? link : undefined;
  });
}

/** The links that lead to another namespace, as a container's veth does, each with the host's id for it. */
export function listLinkedNamespaces(netlink: Netlink): { link: string; nsid: number }[] {
  return netlink.dump(linkQuery([]), (body) => {
    const attributes = parseAttributes(body, IFINFOMSG_BYTES);
    const nsid = readU32(attributes.get(IFLA.LINK_NETNSID));
    return nsid === undefined ? undefined : { link: readString(attributes.get(IFLA.IFNAME)) ?? "", nsid };
  });
}

/** A link's addresses. None if the link has gone. */
export function addressesOfLink(index: number): LinkAddress[] {
  return unless(["ENODEV"], () => dumpAddresses(join(zeros(4), u32(index)))) ?? [];
}

/** A namespace's addresses. None if it has gone or belongs to a more privileged user. */
export function addressesOfNamespace(nsid: number): LinkAddress[] {
  const body = join(zeros(8), attribute(IFA_TARGET_NETNSID, u32(nsid)));
  return unless(["EINVAL", "EACCES"], () => dumpAddresses(body)) ?? [];
}

function dumpAddresses(body: Bytes): LinkAddress[] {
  const request = { action: "list addresses", type: RTM_GETADDR, flags: 0, body };
  return streamDump(NETLINK_ROUTE, request, { strict: true })
    .flatMap(({ bodies }) => bodies.flatMap((reply) => readLinkAddress(reply) ?? []))
    .toArray();
}

function linkQuery(filter: Bytes): Request {
  const body = join(zeros(IFINFOMSG_BYTES), attribute(IFLA.EXT_MASK, u32(RTEXT_FILTER_SKIP_STATS)), filter);
  return { action: "list links", type: RTM_GETLINK, flags: 0, body };
}
