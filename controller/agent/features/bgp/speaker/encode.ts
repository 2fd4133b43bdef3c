// The messages that the speaker sends.

import type { Address, Family, Prefix } from "@podwire/shared/ip";
import type { SessionSettings } from "./contract.ts";
import {
  AFI,
  AS_TRANS,
  ATTRIBUTE,
  CAPABILITIES_PARAMETER,
  CAPABILITY,
  FLAG,
  HEADER_BYTES,
  MARKER_BYTES,
  MAX_MESSAGE_BYTES,
  NOTIFICATIONS,
  type Notification,
  SAFI_UNICAST,
  TYPE,
  VERSION,
} from "./protocol.ts";

/** What all routes of a family have in common. */
export interface PathAttributes {
  nextHop: Address;
  /** Absent on iBGP, whose AS path is empty. */
  localAsn?: number;
  hasFourByteAs: boolean;
  communities: number[][];
}

type Bytes = number[];

const ORIGIN_IGP = 0;
const AS_SEQUENCE = 2;
const DEFAULT_LOCAL_PREF = 100;
const RESTARTED = 0x8000;
const FORWARDING_KEPT = 0x80;
/** As many IPv6 addresses as leave room in a message for the most communities that a BGPPeer may have. */
const PREFIXES_PER_UPDATE = 200;

const u16 = (value: number): Bytes => [(value >>> 8) & 0xff, value & 0xff];
const u32 = (value: number): Bytes => [...u16(value >>> 16), ...u16(value)];
const field = (type: number, value: Bytes): Bytes => [type, value.length, ...value];
const twoByteAs = (asn: number): Bytes => u16(asn > 0xffff ? AS_TRANS : asn);
const unicast = (family: Family): Bytes => [...u16(AFI[family]), SAFI_UNICAST];

function message(type: number, body: Bytes): Buffer {
  return Buffer.from([...new Array(MARKER_BYTES).fill(0xff), ...u16(HEADER_BYTES + body.length), type, ...body]);
}

export const KEEPALIVE = message(TYPE.keepalive, []);

export function encodeNotification(notification: Notification, data: Iterable<number> = []): Buffer {
  const body = [...NOTIFICATIONS[notification], ...data];
  return message(TYPE.notification, body.slice(0, MAX_MESSAGE_BYTES - HEADER_BYTES));
}

export const multiprotocolCapabilities = (families: Family[]): Bytes =>
  families.flatMap((family) => field(CAPABILITY.multiprotocol, [...u16(AFI[family]), 0, SAFI_UNICAST]));

/** The kernel forwards with no agent, so the forwarding state is always said to have been kept. */
export function encodeOpen(settings: SessionSettings, families: Family[], hasRestarted: boolean): Buffer {
  const { localAsn, holdTimeSeconds, restartTimeSeconds, routerId } = settings;
  const kept = families.flatMap((family) => [...unicast(family), FORWARDING_KEPT]);
  const parameters = field(CAPABILITIES_PARAMETER, [
    ...multiprotocolCapabilities(families),
    ...field(CAPABILITY.routeRefresh, []),
    ...field(CAPABILITY.gracefulRestart, [...u16((hasRestarted ? RESTARTED : 0) | restartTimeSeconds), ...kept]),
    ...field(CAPABILITY.fourByteAs, u32(localAsn)),
  ]);
  const fixed = [VERSION, ...twoByteAs(localAsn), ...u16(holdTimeSeconds), ...u32(routerId)];
  return message(TYPE.open, [...fixed, parameters.length, ...parameters]);
}

export function encodeAnnouncements(prefixes: Prefix[], path: PathAttributes): Buffer[] {
  const { family } = path.nextHop;
  const nextHop = [...path.nextHop.toBytes()];
  return batchesOf(prefixes).map((routes) => {
    if (family === 4)
      return update([], attributesOf(path, attribute(FLAG.transitive, ATTRIBUTE.nextHop, nextHop)), routes);
    // RFC 7606 wants it first.
    const reach = attribute(FLAG.optional, ATTRIBUTE.mpReach, [
      ...unicast(6),
      nextHop.length,
      ...nextHop,
      0,
      ...routes,
    ]);
    return update([], [...reach, ...attributesOf(path, [])], []);
  });
}

export const encodeWithdrawals = (family: Family, prefixes: Prefix[]): Buffer[] =>
  batchesOf(prefixes).map((routes) => withdrawal(family, routes));

/** A withdrawal of nothing, which says that the family's routes are complete (RFC 4724). */
export const encodeEndOfRib = (family: Family): Buffer => withdrawal(family, []);

function withdrawal(family: Family, routes: Bytes): Buffer {
  if (family === 4) return update(routes, [], []);
  return update([], attribute(FLAG.optional, ATTRIBUTE.mpUnreach, [...unicast(6), ...routes]), []);
}

function update(withdrawn: Bytes, attributes: Bytes, routes: Bytes): Buffer {
  return message(TYPE.update, [
    ...u16(withdrawn.length),
    ...withdrawn,
    ...u16(attributes.length),
    ...attributes,
    ...routes,
  ]);
}

function batchesOf(prefixes: Prefix[]): Bytes[] {
  return Array.from({ length: Math.ceil(prefixes.length / PREFIXES_PER_UPDATE) }, (_, batch) =>
    prefixes
      .slice(batch * PREFIXES_PER_UPDATE, (batch + 1) * PREFIXES_PER_UPDATE)
      .flatMap(({ first, length }) => [length, ...first.toBytes().subarray(0, Math.ceil(length / 8))]),
  );
}

function attribute(flags: number, type: number, value: Bytes): Bytes {
  if (value.length <= 0xff) return [flags, ...field(type, value)];
  return [flags | FLAG.extendedLength, type, ...u16(value.length), ...value];
}

function attributesOf({ localAsn, hasFourByteAs, communities }: PathAttributes, nextHop: Bytes): Bytes {
  const known = (type: number, value: Bytes): Bytes => attribute(FLAG.transitive, type, value);
  const optional = (type: number, value: Bytes): Bytes =>
    value.length > 0 ? attribute(FLAG.optional | FLAG.transitive, type, value) : [];
  const pathOf = (encode: (asn: number) => Bytes): Bytes => (localAsn ? [AS_SEQUENCE, 1, ...encode(localAsn)] : []);
  const ofLength = (parts: number): number[] => communities.filter(({ length }) => length === parts).flat();
  return [
    ...known(ATTRIBUTE.origin, [ORIGIN_IGP]),
    ...known(ATTRIBUTE.asPath, pathOf(hasFourByteAs ? u32 : twoByteAs)),
    ...nextHop,
    ...(localAsn ? [] : known(ATTRIBUTE.localPref, u32(DEFAULT_LOCAL_PREF))),
    ...optional(ATTRIBUTE.communities, ofLength(2).flatMap(u16)),
    ...optional(ATTRIBUTE.as4Path, !hasFourByteAs && (localAsn ?? 0) > 0xffff ? pathOf(u32) : []),
    ...optional(ATTRIBUTE.largeCommunities, ofLength(3).flatMap(u32)),
  ];
}
