import type { Address, Family } from "../ip/index.ts";
import { hasCode } from "../system/libc.ts";
import {
  attribute,
  type Bytes,
  familyCode,
  join,
  nested,
  optional,
  parseAttributes,
  type Request,
  readAddress,
  u32,
  zeros,
} from "./message.ts";
import { NETLINK_NETFILTER, type Netlink, withNetlink } from "./socket.ts";
import { streamDump } from "./stream.ts";

/** One direction of a tracked connection. */
export interface Tuple {
  protocol: number;
  source: Address;
  destination: Address;
  sourcePort?: number;
  destinationPort?: number;
}

export interface Connection {
  original: Tuple;
  reply: Tuple;
  /** Whether any packet has come back. */
  answered: boolean;
}

export const IPPROTO_TCP = 6;
export const IPPROTO_UDP = 17;

export const IPCTNL_MSG_CT_NEW = 0x100;
const IPCTNL_MSG_CT_GET = 0x101;
export const IPCTNL_MSG_CT_DELETE = 0x102;
export const NFGENMSG_BYTES = 4;
export const CTA = {
  TUPLE_ORIG: 1,
  TUPLE_REPLY: 2,
  STATUS: 3,
  PROTOINFO: 4,
  NAT_SRC: 6,
  TIMEOUT: 7,
  MARK: 8,
  ID: 12,
  NAT_DST: 13,
  ZONE: 18,
  MARK_MASK: 21,
  FILTER: 25,
  STATUS_MASK: 26,
};
const CTA_FILTER_ORIG_FLAGS = 1;
const CTA_FILTER_F_PROTO_NUM = 8;
export const CTA_TUPLE = { IP: 1, PROTO: 2 };
export const CTA_IP = { V4_SRC: 1, V4_DST: 2, V6_SRC: 3, V6_DST: 4 };
export const CTA_PROTO = { NUM: 1, SRC_PORT: 2, DST_PORT: 3 };
const IPS_SEEN_REPLY = 2;

/**
 * Narrows a search of a table that may hold hundreds of thousands of entries. It may let others through, since a
 * kernel ignores the filters that it lacks. The kernel's filter by address is not used: many releases invert it for
 * IPv6, and it is not worth a walk of the table for each address and direction.
 */
export interface ConntrackQuery {
  family: Family;
  /** Only entries whose message holds one of these byte strings are parsed. */
  hints: Uint8Array[];
  /** Only this IP protocol. The kernel filters by it from Linux 5.8. */
  protocol?: number;
  /** Only entries that have seen no reply. The kernel filters by it from Linux 5.15. */
  unanswered?: boolean;
}

export interface Match {
  connection: Connection;
  /** The entry as the kernel listed it. */
  message: Buffer;
  deletion: Request;
}

/**
 * Flushes the conntrack entries from or to these addresses, so that their next holder inherits none. It yields often
 * while it reads the table, and then spares the addresses that `stillFree` no longer returns.
 */
export function* flushAddresses(addresses: Address[], stillFree: () => Address[]): Generator<void> {
  const matches: Match[] = [];
  for (const [family, own] of Map.groupBy(addresses, (address) => address.family)) {
    for (const batch of search({ family, hints: own.map((address) => address.toBytes()) }, involving(own))) {
      matches.push(...batch);
      yield;
    }
  }
  const isStale = involving(stillFree());
  remove(matches.filter(({ connection }) => isStale(connection)));
}

/** Flushes the conntrack entries that `isStale` picks. */
export function flushConnections(query: ConntrackQuery, isStale: (connection: Connection) => boolean): void {
  remove([...search(query, isStale)].flat());
}

/** Flushes the conntrack entries that have exactly this mark. The kernel walks its table, and lists nothing. */
export function flushMarked(netfilter: Netlink, mark: number): void {
  const filter = [attribute(CTA.MARK, u32(mark).reverse()), attribute(CTA.MARK_MASK, u32(0xffffffff))];
  const body = join(zeros(NFGENMSG_BYTES), ...filter);
  netfilter.run({ action: "flush conntrack entries by their mark", type: IPCTNL_MSG_CT_DELETE, flags: 0, body });
}

/** The connections that `isWanted` picks. */
export function findConnections(query: ConntrackQuery, isWanted: (connection: Connection) => boolean): Connection[] {
  return [...search(query, isWanted)].flat().map(({ connection }) => connection);
}

export function involving(addresses: Address[]): (connection: Connection) => boolean {
  return ({ original, reply }) =>
    addresses.some((address) => address.equals(original.source) || address.equals(reply.source));
}

export function* search(query: ConntrackQuery, isWanted: (connection: Connection) => boolean): Generator<Match[]> {
  const header = [familyCode(query.family), 0, 0, 0];
  const body = join(header, kernelFilter(query));
  const listing = { action: "list conntrack entries", type: IPCTNL_MSG_CT_GET, flags: 0, body };
  for (const { datagram, bodies } of streamDump(NETLINK_NETFILTER, listing)) {
    const hints = query.hints.filter((hint) => datagram.includes(hint));
    const candidates = hints.length > 0 ? bodies.filter((entry) => hints.some((hint) => entry.includes(hint))) : [];
    yield candidates.flatMap((entry) => {
      const connection = readConnection(entry);
      if (!connection || !isWanted(connection)) return [];
      return { connection, message: Buffer.from(entry), deletion: deletionOf(header, entry) };
    });
  }
}

function kernelFilter({ protocol, unanswered }: ConntrackQuery): Bytes {
  const byProtocol = (number: number): Bytes =>
    join(
      nested(CTA.TUPLE_ORIG, nested(CTA_TUPLE.PROTO, attribute(CTA_PROTO.NUM, [number]))),
      nested(CTA.FILTER, attribute(CTA_FILTER_ORIG_FLAGS, u32(CTA_FILTER_F_PROTO_NUM))),
    );
  const byStatus = join(attribute(CTA.STATUS, u32(0)), attribute(CTA.STATUS_MASK, u32(IPS_SEEN_REPLY).reverse()));
  return join(protocol === undefined ? [] : byProtocol(protocol), unanswered ? byStatus : []);
}

/**
 * The request that deletes an entry. It carries the entry's id, so that a later connection of the same tuple is safe.
 */
function deletionOf(header: Bytes, entry: Buffer): Request {
  const attributes = parseAttributes(entry, NFGENMSG_BYTES);
  const body = join(
    header,
    nested(CTA.TUPLE_ORIG, [...(attributes.get(CTA.TUPLE_ORIG) ?? [])]),
    optional(CTA.ZONE, attributes.get(CTA.ZONE), (zone) => [...zone]),
    attribute(CTA.ID, [...(attributes.get(CTA.ID) ?? [])]),
  );
  return { action: "delete a conntrack entry", type: IPCTNL_MSG_CT_DELETE, flags: 0, body };
}

function remove(matches: Match[]): void {
  if (matches.length === 0) return;
  const deletions = matches.map(({ deletion }) => deletion);
  const failures = withNetlink((netfilter) => netfilter.attempt(deletions), NETLINK_NETFILTER);
  for (const failure of failures.values()) if (!hasCode(failure, "ENOENT")) throw failure;
}

export function readConnection(body: Buffer): Connection | undefined {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  const original = readTuple(attributes.get(CTA.TUPLE_ORIG));
  const reply = readTuple(attributes.get(CTA.TUPLE_REPLY));
  const answered = ((attributes.get(CTA.STATUS)?.[3] ?? 0) & IPS_SEEN_REPLY) !== 0;
  return original && reply && { original, reply, answered };
}

function readTuple(data: Buffer | undefined): Tuple | undefined {
  const parts = parseAttributes(data);
  const ip = parseAttributes(parts.get(CTA_TUPLE.IP));
  const transport = parseAttributes(parts.get(CTA_TUPLE.PROTO));
  const source = readAddress(ip.get(CTA_IP.V4_SRC) ?? ip.get(CTA_IP.V6_SRC));
  const destination = readAddress(ip.get(CTA_IP.V4_DST) ?? ip.get(CTA_IP.V6_DST));
  const [sourcePort, destinationPort] = [CTA_PROTO.SRC_PORT, CTA_PROTO.DST_PORT].map((type) => {
    const port = transport.get(type);
    return port?.length === 2 ? port.readUInt16BE(0) : undefined;
  });
  const protocol = transport.get(CTA_PROTO.NUM)?.[0] ?? 0;
  return source && destination && { protocol, source, destination, sourcePort, destinationPort };
}
