// Other programs' routes, in each form that the kernel lists: one next hop, several, or a nexthop object.
import { type Address, Prefix } from "../ip/index.ts";
import { type Attributes, parseAttributes, readAddress, readFamily, readU32, zeros } from "./message.ts";
import { everywhere, MAIN_TABLE, protocolOf, RTM_GETROUTE, RTMSG_BYTES, RTN_UNICAST } from "./route.ts";
import type { Netlink } from "./socket.ts";

/** A route that delivers: not a blackhole, an unreachable or a local one. */
export interface HostRoute {
  destination: Prefix;
  protocol: number;
  table: number;
  metric: number;
  /** The links of its next hops. */
  links: number[];
  /** Its next hop, where it has just one, of its own family. */
  gateway?: Address;
  /** The source address for the host's own packets. */
  source?: Address;
  /** The id of its nexthop object, where the kernel does not spell that out. */
  nexthop?: number;
}

interface Nexthop {
  id: number;
  link?: number;
  members: number[];
}

/** The longest prefix that counts as an upstream route. A host that speaks BGP may have a million longer ones. */
const MAX_UPSTREAM_LENGTH = 16;
const RTM_GETNEXTHOP = 106;
const RTA = { DST: 1, OIF: 4, GATEWAY: 5, PRIORITY: 6, PREFSRC: 7, MULTIPATH: 9, TABLE: 15, NH_ID: 30 };
const NHA = { ID: 1, GROUP: 2, OIF: 5 };
const NHMSG_BYTES = 8;
const RTNEXTHOP_BYTES = 8;
const GROUP_MEMBER_BYTES = 8;

/** Whether a route message is of a default route, or of one nearly as wide. */
export const isUpstream = (body: Buffer): boolean => (body[1] ?? 0) <= MAX_UPSTREAM_LENGTH;

/** The main table's default routes, and those nearly as wide. The widest and then the best come first. */
export function listUpstreamRoutes(netlink: Netlink): HostRoute[] {
  const request = { action: "list routes", type: RTM_GETROUTE, flags: 0, body: zeros(RTMSG_BYTES) };
  const routes = netlink
    .dump(request, (body) => (isUpstream(body) ? readHostRoute(body) : undefined))
    .filter(({ table, destination }) => table === MAIN_TABLE && !destination.first.isMulticast)
    .sort((a, b) => a.destination.length - b.destination.length || a.metric - b.metric);
  if (routes.every(({ nexthop }) => nexthop === undefined)) return routes;
  const listing = { action: "list nexthops", type: RTM_GETNEXTHOP, flags: 0, body: zeros(NHMSG_BYTES) };
  const nexthops = new Map(netlink.dump(listing, readNexthop).map((nexthop) => [nexthop.id, nexthop]));
  const linksOf = (id: number): number[] =>
    [id, ...(nexthops.get(id)?.members ?? [])].flatMap((member) => nexthops.get(member)?.link ?? []);
  return routes.map((route) => (route.nexthop === undefined ? route : { ...route, links: linksOf(route.nexthop) }));
}

export function readHostRoute(body: Buffer): HostRoute | undefined {
  const family = readFamily(body);
  const attributes = parseAttributes(body, RTMSG_BYTES);
  if (!family || body[7] !== RTN_UNICAST) return undefined;
  const network = readAddress(attributes.get(RTA.DST));
  const links = linksIn(attributes);
  return {
    destination: network ? Prefix.of(network, body.readUInt8(1)) : everywhere(family),
    protocol: protocolOf(body) ?? 0,
    table: readU32(attributes.get(RTA.TABLE)) ?? 0,
    metric: readU32(attributes.get(RTA.PRIORITY)) ?? 0,
    links,
    gateway: readAddress(attributes.get(RTA.GATEWAY)),
    source: readAddress(attributes.get(RTA.PREFSRC)),
    nexthop: links.length === 0 ? readU32(attributes.get(RTA.NH_ID)) : undefined,
  };
}

export function readNexthop(body: Buffer): Nexthop {
  const attributes = parseAttributes(body, NHMSG_BYTES);
  const group = attributes.get(NHA.GROUP) ?? Buffer.alloc(0);
  const length = Math.floor(group.length / GROUP_MEMBER_BYTES);
  return {
    id: readU32(attributes.get(NHA.ID)) ?? 0,
    link: readU32(attributes.get(NHA.OIF)),
    members: Array.from({ length }, (_, index) => group.readUInt32LE(index * GROUP_MEMBER_BYTES)),
  };
}

function linksIn(attributes: Attributes): number[] {
  const single = readU32(attributes.get(RTA.OIF));
  const links = single === undefined ? [] : [single];
  // Each struct rtnexthop starts with its length, and has its link at byte 4.
  for (let hops = attributes.get(RTA.MULTIPATH); hops && hops.length >= RTNEXTHOP_BYTES; ) {
    links.push(hops.readUInt32LE(4));
    hops = hops.subarray(Math.max(RTNEXTHOP_BYTES, hops.readUInt16LE(0)));
  }
  return links;
}
