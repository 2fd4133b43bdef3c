import type { Address, Family } from "../ip/index.ts";
import { hasCode } from "../system/libc.ts";
import { attribute, familyCode, join, nested, optional, parseAttributes, readAddress } from "./message.ts";
import { NETLINK_NETFILTER, withNetlink } from "./socket.ts";

/** One direction of a tracked connection. */
interface Tuple {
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

export const IPPROTO_UDP = 17;

const IPCTNL_MSG_CT_GET = 0x101;
const IPCTNL_MSG_CT_DELETE = 0x102;
const NFGENMSG_BYTES = 4;
const CTA = { TUPLE_ORIG: 1, TUPLE_REPLY: 2, STATUS: 3, ID: 12, ZONE: 18 };
const CTA_TUPLE = { IP: 1, PROTO: 2 };
const CTA_IP = { V4_SRC: 1, V4_DST: 2, V6_SRC: 3, V6_DST: 4 };
const CTA_PROTO = { NUM: 1, SRC_PORT: 2, DST_PORT: 3 };
const IPS_SEEN_REPLY = 2;

/** Forgets every connection from or to these addresses, so that their next holder inherits none. */
export function forgetAddresses(addresses: Address[]): void {
  for (const family of new Set(addresses.map((address) => address.family))) {
    const own = addresses.filter((address) => address.family === family);
    forgetConnections(
      family,
      own.map((address) => address.toBytes()),
      ({ original, reply }) => own.some((address) => address.equals(original.source) || address.equals(reply.source)),
    );
  }
}

/**
 * Forgets the connections that `isStale` picks. A busy node tracks hundreds of thousands, so only those whose
 * message holds one of the byte strings in `hints` are read at all.
 */
export function forgetConnections(
  family: Family,
  hints: Uint8Array[],
  isStale: (connection: Connection) => boolean,
): void {
  const header = [familyCode(family), 0, 0, 0];
  withNetlink((netfilter) => {
    const listing = { action: "list tracked connections", type: IPCTNL_MSG_CT_GET, flags: 0, body: header };
    const deletions = netfilter.dump(listing, (message) => {
      const connection = hints.some((hint) => message.includes(hint)) && readConnection(message);
      if (!connection || !isStale(connection)) return undefined;
      const attributes = parseAttributes(message, NFGENMSG_BYTES);
      const body = join(
        header,
        nested(CTA.TUPLE_ORIG, [...(attributes.get(CTA.TUPLE_ORIG) ?? [])]),
        optional(CTA.ZONE, attributes.get(CTA.ZONE), (zone) => [...zone]),
        attribute(CTA.ID, [...(attributes.get(CTA.ID) ?? [])]),
      );
      return { action: "forget a tracked connection", type: IPCTNL_MSG_CT_DELETE, flags: 0, body };
    });
    for (const failure of netfilter.attempt(deletions).values()) if (!hasCode(failure, "ENOENT")) throw failure;
  }, NETLINK_NETFILTER);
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
