// Pins masqueraded connections. The kernel ties each to its output link, and forgets it when a packet leaves by another.
// An entry that is made over netlink is tied to no link, so each is replaced by a copy of itself.
import { hasCode } from "../system/libc.ts";
import { CTA_PROTOINFO_TCP, liberalFlags } from "./conntrack-windows.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_NEW,
  familyCode,
  join,
  nested,
  optional,
  parseAttributes,
  type Request,
  readBe32,
  u16,
  u32,
} from "./message.ts";
import {
  type Connection,
  type ConntrackQuery,
  CTA,
  CTA_IP,
  CTA_PROTO,
  CTA_TUPLE,
  IPCTNL_MSG_CT_DELETE,
  IPCTNL_MSG_CT_NEW,
  IPPROTO_TCP,
  IPPROTO_UDP,
  type Match,
  NFGENMSG_BYTES,
  search,
  type Tuple,
} from "./netfilter.ts";
import { NETLINK_NETFILTER, type Netlink, withNetlink } from "./socket.ts";

/** IPS_SEEN_REPLY, IPS_ASSURED and IPS_CONFIRMED. The kernel sets the other bits itself. */
const COPIED_STATUS = 0xe;
const CTA_PROTOINFO_TCP_STATE = 1;
const CTA_NAT = { V4_MINIP: 1, PROTO: 3, V6_MINIP: 4 };
const CTA_PROTONAT_PORT = { MIN: 1, MAX: 2 };
const TCP_AND_UDP = [IPPROTO_TCP, IPPROTO_UDP];
const MAX_TRIES = 5;

/** Pins the TCP and UDP connections with source NAT that `isWanted` picks, and gives their number. */
export function pinConnections(query: ConntrackQuery, isWanted: (connection: Connection) => boolean): number {
  const hasSourceNat = ({ original, reply }: Connection): boolean =>
    TCP_AND_UDP.includes(original.protocol) && !original.source.equals(reply.destination);
  const matches = [...search(query, (connection) => hasSourceNat(connection) && isWanted(connection))].flat();
  return withNetlink((netfilter) => matches.filter((match) => pin(netfilter, match)).length, NETLINK_NETFILTER);
}

function pin(netfilter: Netlink, match: Match): boolean {
  const { original, reply } = match.connection;
  const copy = copyOf(match);
  // One write holds both, so the entry is absent for microseconds, and no signal can come between.
  let failures = netfilter.attempt([match.deletion, copy]);
  // The connection had ended, and any entry that is in the way is a later one's.
  if (failures.has(match.deletion)) return false;
  // A packet in the gap has made an entry of its own.
  for (let tries = 1; hasCode(failures.get(copy), "EEXIST") && tries < MAX_TRIES; tries++) {
    failures = netfilter.attempt([deletionOf(original), deletionOf(reply), copy]);
  }
  const failure = failures.get(copy);
  if (failure) throw failure;
  return true;
}

function copyOf({ connection: { original, reply }, message }: Match): Request {
  const attributes = parseAttributes(message, NFGENMSG_BYTES);
  const kept = (type: number): Bytes => optional(type, attributes.get(type), (value) => [...value]);
  const status = (readBe32(attributes.get(CTA.STATUS)) ?? 0) & COPIED_STATUS;
  const translated = inverseOf(reply);
  const hasDestinationNat =
    !original.destination.equals(translated.destination) || original.destinationPort !== translated.destinationPort;
  const body = join(
    headerOf(original),
    nested(CTA.TUPLE_ORIG, encodeTuple(original)),
    nested(CTA.TUPLE_REPLY, encodeTuple(inverseOf(original))),
    nested(CTA.NAT_SRC, natToSourceOf(translated)),
    hasDestinationNat ? nested(CTA.NAT_DST, natToSourceOf(reply)) : [],
    attribute(CTA.STATUS, u32(status).reverse()),
    tcpStateIn(attributes.get(CTA.PROTOINFO)),
    ...[CTA.TIMEOUT, CTA.MARK, CTA.ZONE].map(kept),
  );
  const action = `pin the connection from ${original.source} to ${original.destination}`;
  return { action, type: IPCTNL_MSG_CT_NEW, flags: CREATE_NEW, body };
}

/** The copy does not know the connection's windows, so it must not judge packets by them. */
function tcpStateIn(protocolInfo: Buffer | undefined): Bytes {
  const state = parseAttributes(parseAttributes(protocolInfo).get(CTA_PROTOINFO_TCP)).get(CTA_PROTOINFO_TCP_STATE);
  if (!state) return [];
  return nested(
    CTA.PROTOINFO,
    nested(CTA_PROTOINFO_TCP, attribute(CTA_PROTOINFO_TCP_STATE, [...state]), liberalFlags()),
  );
}

function natToSourceOf({ source, sourcePort }: Tuple): Bytes {
  const ports = Object.values(CTA_PROTONAT_PORT).map((type) => optional(type, sourcePort, be16));
  const address = attribute(source.family === 4 ? CTA_NAT.V4_MINIP : CTA_NAT.V6_MINIP, bytesOf(source));
  return join(address, nested(CTA_NAT.PROTO, ...ports));
}

function deletionOf(tuple: Tuple): Request {
  const body = join(headerOf(tuple), nested(CTA.TUPLE_ORIG, encodeTuple(tuple)));
  return { action: "delete a conntrack entry", type: IPCTNL_MSG_CT_DELETE, flags: 0, body };
}

function encodeTuple({ protocol, source, destination, sourcePort, destinationPort }: Tuple): Bytes {
  const [from, to] = source.family === 4 ? [CTA_IP.V4_SRC, CTA_IP.V4_DST] : [CTA_IP.V6_SRC, CTA_IP.V6_DST];
  return join(
    nested(CTA_TUPLE.IP, attribute(from, bytesOf(source)), attribute(to, bytesOf(destination))),
    nested(
      CTA_TUPLE.PROTO,
      attribute(CTA_PROTO.NUM, [protocol]),
      optional(CTA_PROTO.SRC_PORT, sourcePort, be16),
      optional(CTA_PROTO.DST_PORT, destinationPort, be16),
    ),
  );
}

const inverseOf = ({ protocol, source, destination, sourcePort, destinationPort }: Tuple): Tuple => ({
  protocol,
  source: destination,
  destination: source,
  sourcePort: destinationPort,
  destinationPort: sourcePort,
});

const headerOf = ({ source }: Tuple): Bytes => [familyCode(source.family), 0, 0, 0];

const be16 = (value: number): Bytes => u16(value).reverse();
