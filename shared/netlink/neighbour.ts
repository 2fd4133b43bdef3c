import { type Address, Mac } from "../ip/index.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_OR_REPLACE,
  familyCode,
  join,
  NLM_F_APPEND,
  NLM_F_CREATE,
  optional,
  parseAttributes,
  type Request,
  readAddress,
  readU32,
  u16,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

/** An ARP or NDP entry, which gives an address's MAC, or a VXLAN FDB entry, which gives the VTEP behind a MAC. */
export interface Neighbour {
  table: "neighbour" | "forwarding";
  link: number;
  address: Address;
  mac?: Mac;
  /** An entry that is not permanent is used at once, and checked by the kernel later. */
  permanent: boolean;
}

/** A static, sticky bridge FDB entry: a MAC on one port that never ages out or moves. */
export interface StaticMac {
  link: number;
  mac: Mac;
}

/** An IPv6 address for which the host answers neighbour solicitations on a link. */
export interface NdpProxy {
  link: number;
  address: Address;
}

/** The all-zero MAC. A VXLAN device floods frames with no FDB entry to each VTEP that is listed under it. */
export const FLOOD_MAC = Mac.fromBytes(new Uint8Array(6));

export const RTM_NEWNEIGH = 28;
export const RTM_DELNEIGH = 29;
const RTM_GETNEIGH = 30;
const AF_BRIDGE = 7;
const NDMSG_BYTES = 12;
const NDA_DST = 1;
const NDA_LLADDR = 2;
const NUD_STALE = 0x04;
const NUD_NOARP = 0x40;
const NUD_PERMANENT = 0x80;
const NTF_SELF = 0x02;
const NTF_MASTER = 0x04;
const NTF_PROXY = 0x08;
const NTF_STICKY = 0x40;

export function listNeighbours(
  netlink: Netlink,
  table: Neighbour["table"],
  links: number[],
  keep = (_: Neighbour): boolean => true,
): Neighbour[] {
  const body = join([table === "forwarding" ? AF_BRIDGE : 0], zeros(NDMSG_BYTES - 1));
  return netlink.dump({ action: `list ${table} entries`, type: RTM_GETNEIGH, flags: 0, body }, (reply) => {
    const entry = links.includes(linkOfNeighbour(reply)) ? readNeighbour(reply) : undefined;
    return entry && keep(entry) ? entry : undefined;
  });
}

export function setNeighbour(entry: Neighbour): Request {
  const action = `set ${entry.table} entry ${entry.address}`;
  const flags = entry.mac?.equals(FLOOD_MAC) ? NLM_F_CREATE | NLM_F_APPEND : CREATE_OR_REPLACE;
  return { action, type: RTM_NEWNEIGH, flags, body: describe(entry) };
}

export function deleteNeighbour(entry: Neighbour): Request {
  const action = `delete ${entry.table} entry ${entry.address}`;
  return { action, type: RTM_DELNEIGH, flags: 0, body: describe(entry) };
}

export function listStaticMacs(netlink: Netlink, ...links: number[]): StaticMac[] {
  const body = join([AF_BRIDGE], zeros(NDMSG_BYTES - 1));
  return netlink.dump({ action: "list static MACs", type: RTM_GETNEIGH, flags: 0, body }, (reply) => {
    const link = linkOfNeighbour(reply);
    const mac =
      links.includes(link) && reply.readUInt8(10) & NTF_STICKY && parseAttributes(reply, NDMSG_BYTES).get(NDA_LLADDR);
    return mac ? { link, mac: Mac.fromBytes(mac) } : undefined;
  });
}

export function setStaticMac(entry: StaticMac): Request {
  return {
    action: `set static MAC ${entry.mac}`,
    type: RTM_NEWNEIGH,
    flags: CREATE_OR_REPLACE,
    body: describeStatic(entry),
  };
}

export function deleteStaticMac(entry: StaticMac): Request {
  return { action: `delete static MAC ${entry.mac}`, type: RTM_DELNEIGH, flags: 0, body: describeStatic(entry) };
}

export function listNdpProxies(netlink: Netlink): NdpProxy[] {
  const request = { action: "list NDP proxies", type: RTM_GETNEIGH, flags: 0, body: proxyHeader(0) };
  return netlink.dump(request, (reply) => {
    const address = readAddress(parseAttributes(reply, NDMSG_BYTES).get(NDA_DST));
    return address && { link: linkOfNeighbour(reply), address };
  });
}

export function setNdpProxy({ link, address }: NdpProxy): Request {
  const body = join(proxyHeader(link), attribute(NDA_DST, bytesOf(address)));
  return { action: `set NDP proxy ${address}`, type: RTM_NEWNEIGH, flags: CREATE_OR_REPLACE, body };
}

export function deleteNdpProxy(proxy: NdpProxy): Request {
  return { ...setNdpProxy(proxy), action: `delete NDP proxy ${proxy.address}`, type: RTM_DELNEIGH, flags: 0 };
}

const proxyHeader = (link: number): Bytes =>
  join([familyCode(6), 0, 0, 0], u32(link), u16(NUD_PERMANENT), [NTF_PROXY, 0]);

export const linkOfNeighbour = (body: Buffer): number => readU32(body.subarray(4)) ?? 0;

/** Parses a neighbour or FDB entry. Skips those that the kernel derives by itself, for multicast addresses. */
export function readNeighbour(body: Buffer): Neighbour | undefined {
  const attributes = parseAttributes(body, NDMSG_BYTES);
  const table = body[0] === AF_BRIDGE ? "forwarding" : "neighbour";
  const state = body.readUInt16LE(8);
  const address = readAddress(attributes.get(NDA_DST));
  const mac = attributes.get(NDA_LLADDR);
  if (!address || (table === "neighbour" && state === NUD_NOARP)) return undefined;
  return {
    table,
    link: linkOfNeighbour(body),
    address,
    mac: mac?.length === 6 ? Mac.fromBytes(mac) : undefined,
    permanent: (state & NUD_PERMANENT) !== 0,
  };
}

function describe({ table, link, address, mac, permanent }: Neighbour): Bytes {
  const isFdb = table === "forwarding";
  return join(
    [isFdb ? AF_BRIDGE : familyCode(address.family), 0, 0, 0],
    u32(link),
    u16(permanent ? NUD_PERMANENT : NUD_STALE),
    [isFdb ? NTF_SELF : 0, 0],
    attribute(NDA_DST, bytesOf(address)),
    optional(NDA_LLADDR, mac, bytesOf),
  );
}

function describeStatic({ link, mac }: StaticMac): Bytes {
  const header = join([AF_BRIDGE, 0, 0, 0], u32(link), u16(NUD_NOARP), [NTF_MASTER | NTF_STICKY, 0]);
  return join(header, attribute(NDA_LLADDR, bytesOf(mac)));
}
