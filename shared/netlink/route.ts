import { Address, type Family, Prefix } from "../ip/index.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_NEW,
  familyCode,
  join,
  optional,
  parseAttributes,
  type Request,
  readAddress,
  readFamily,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

export interface Route {
  destination: Prefix;
  /** Who made the route. */
  protocol: number;
  /** The main table unless given. */
  table?: number;
  metric?: number;
  blackhole?: boolean;
  link?: number;
  gateway?: Address;
  /** Takes the gateway to be on the link, though no route says so. */
  onlink?: boolean;
  /** The source address for the host's own packets. */
  source?: Address;
}

export const RTM_NEWROUTE = 24;
export const RTM_DELROUTE = 25;
export const RTM_GETROUTE = 26;
export const RTMSG_BYTES = 12;
const RTMSG_PROTOCOL = 5;
const RTA = { DST: 1, OIF: 4, GATEWAY: 5, PRIORITY: 6, PREFSRC: 7, TABLE: 15 };
export const MAIN_TABLE = 254;
const RT_SCOPE_UNIVERSE = 0;
const RT_SCOPE_LINK = 253;
export const RTN_UNICAST = 1;
const RTN_BLACKHOLE = 6;
const RTNH_F_ONLINK = 4;
const RTM_F_CLONED = 0x200;
const IP6_RT_PRIO_USER = 1024;

/** The routes that `protocol` made, in every table, or without it all routes. */
export function listRoutes(netlink: Netlink, protocol?: number, keep = (_: Route): boolean => true): Route[] {
  return netlink.dump(allRoutes(), (body) => {
    const route = protocol === undefined || protocolOf(body) === protocol ? readRoute(body) : undefined;
    return route && keep(route) ? route : undefined;
  });
}

/** The routes that `protocol` did not make, in every table. */
export function listOtherRoutes(netlink: Netlink, protocol: number): Route[] {
  return netlink.dump(allRoutes(), (body) => (protocolOf(body) === protocol ? undefined : readRoute(body)));
}

const allRoutes = (): Request => ({ action: "list routes", type: RTM_GETROUTE, flags: 0, body: zeros(RTMSG_BYTES) });

/** Adds a route. By default it fails with EEXIST if the table has one of the same destination and metric. */
export function addRoute(route: Route, flags: number = CREATE_NEW): Request {
  return { action: `add route ${route.destination}`, type: RTM_NEWROUTE, flags, body: describe(route) };
}

/** Deletes a route. The kernel matches the protocol too, so another owner's route to the same place is safe. */
export function deleteRoute(route: Route): Request {
  return { action: `delete route ${route.destination}`, type: RTM_DELROUTE, flags: 0, body: describe(route) };
}

/** What the kernel tells routes apart by, with its defaults filled in. */
export function routeKey({ destination, table = MAIN_TABLE, metric }: Route): string {
  return `${table} ${destination} ${metric ?? (destination.family === 6 ? IP6_RT_PRIO_USER : 0)}`;
}

/** The destination of a default route. */
export function everywhere(family: Family): Prefix {
  return Prefix.of(Address.fromBigInt(family, 0n), 0);
}

export const protocolOf = (body: Buffer): number | undefined => body[RTMSG_PROTOCOL];

/** Parses a route. Skips cached exceptions, such as a path MTU, which the kernel lists under their route's protocol. */
export function readRoute(body: Buffer): Route | undefined {
  const family = readFamily(body);
  if (!family) return undefined;
  const attributes = parseAttributes(body, RTMSG_BYTES);
  const flags = body.readUInt32LE(8);
  if (flags & RTM_F_CLONED) return undefined;
  const network = readAddress(attributes.get(RTA.DST));
  const blackhole = body[7] === RTN_BLACKHOLE;
  return {
    destination: network ? Prefix.of(network, body.readUInt8(1)) : everywhere(family),
    protocol: body.readUInt8(RTMSG_PROTOCOL),
    table: readU32(attributes.get(RTA.TABLE)),
    metric: readU32(attributes.get(RTA.PRIORITY)),
    blackhole,
    // IPv6 reports a blackhole as leading to the loopback device.
    link: blackhole ? undefined : readU32(attributes.get(RTA.OIF)),
    gateway: readAddress(attributes.get(RTA.GATEWAY)),
    onlink: (flags & RTNH_F_ONLINK) !== 0,
    source: readAddress(attributes.get(RTA.PREFSRC)),
  };
}

function describe(route: Route): Bytes {
  const { destination, gateway, blackhole } = route;
  const scope = gateway || blackhole ? RT_SCOPE_UNIVERSE : RT_SCOPE_LINK;
  const type = blackhole ? RTN_BLACKHOLE : RTN_UNICAST;
  return join(
    [familyCode(destination.family), destination.length, 0, 0, 0, route.protocol, scope, type],
    u32(route.onlink ? RTNH_F_ONLINK : 0),
    attribute(RTA.TABLE, u32(route.table ?? MAIN_TABLE)),
    attribute(RTA.DST, bytesOf(destination.first)),
    optional(RTA.OIF, route.link, u32),
    optional(RTA.GATEWAY, gateway, bytesOf),
    optional(RTA.PRIORITY, route.metric, u32),
    optional(RTA.PREFSRC, route.source, bytesOf),
  );
}
