import { type Address, Mac } from "../ip/index.ts";
import { unless } from "../system/libc.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_NEW,
  cString,
  join,
  nested,
  optional,
  parseAttributes,
  type Request,
  readAddress,
  readString,
  readU32,
  u16,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

export interface Link {
  index: number;
  name: string;
  up: boolean;
  mtu: number;
  group: number;
  mac?: Mac;
  kind?: string;
  alias?: string;
  vxlan?: Vxlan;
  /** The bridge or bond that it is a port of. */
  master?: number;
  /** The link of this namespace that it is stacked on, as a VLAN is. */
  parent?: number;
  /** A veth's other end, if that is in another namespace: the host's id for the namespace, and its index there. */
  far?: { nsid: number; index: number };
}

export interface Vxlan {
  vni: number;
  port: number;
  local?: Address;
  /** Whether it learns FDB entries from the packets that it receives. `readLink` does not report it. */
  learning?: boolean;
}

/** What can be set on a link, when it is made or later. The kernel takes an alias only later. */
export interface LinkSettings {
  up?: boolean;
  mtu?: number;
  mac?: Mac;
  group?: number;
  alias?: string;
  /** The index of its bridge. 0 takes it out of one. */
  master?: number;
}

const RTM_NEWLINK = 16;
const RTM_DELLINK = 17;
const RTM_GETLINK = 18;
const RTM_SETLINK = 19;
const IFINFOMSG_BYTES = 16;
const IFF_UP = 1;
const IFLA = {
  ADDRESS: 1,
  IFNAME: 3,
  MTU: 4,
  LINK: 5,
  MASTER: 10,
  LINKINFO: 18,
  IFALIAS: 20,
  GROUP: 27,
  NET_NS_FD: 28,
  EXT_MASK: 29,
  NUM_TX_QUEUES: 31,
  NUM_RX_QUEUES: 32,
  LINK_NETNSID: 37,
  TARGET_NETNSID: 46,
};
const IFLA_INFO_KIND = 1;
const IFLA_INFO_DATA = 2;
const IFLA_INFO_SLAVE_DATA = 5;
const IFLA_VXLAN = { ID: 1, LOCAL: 4, LEARNING: 7, PORT: 15, LOCAL6: 17 };
const VETH_INFO_PEER = 1;
const RTEXT_FILTER_SKIP_STATS = 8;
const ENODEV = 19;

export function listLinks(netlink: Netlink): Link[] {
  return netlink.dump(query("list links"), readLink);
}

export function findLink(netlink: Netlink, name: string): Link | undefined {
  return unless(["ENODEV"], () => getLink(netlink, name));
}

export function getLink(netlink: Netlink, name: string): Link {
  return netlink.get(query(`read link ${name}`, name), readLink);
}

/** The other end of a veth. A namespace's id serves only to read it. */
export function getFarEnd(netlink: Netlink, { nsid, index }: NonNullable<Link["far"]>): Link {
  const { body, ...request } = query(`read link ${index} of namespace ${nsid}`);
  const target = attribute(IFLA.TARGET_NETNSID, u32(nsid));
  return netlink.get({ ...request, body: join(withIndex(body, index), target) }, readLink);
}

/** Like `findLink`, without the cost of reading the answer. */
export function hasLink(netlink: Netlink, name: string): boolean {
  return netlink.has(query(`read link ${name}`, name), ENODEV);
}

/** Makes both ends at once, with the peer already named and in its namespace. The peer cannot start up. */
export function addVeth(
  name: string,
  settings: LinkSettings,
  peer: { name: string; namespaceFd: number } & LinkSettings,
): Request {
  // By default a veth gets a queue for each processor, which takes time to make and is never used.
  const oneQueue = join(attribute(IFLA.NUM_TX_QUEUES, u32(1)), attribute(IFLA.NUM_RX_QUEUES, u32(1)));
  const peerBody = join(describe(peer.name, peer), oneQueue, attribute(IFLA.NET_NS_FD, u32(peer.namespaceFd)));
  const request = addLink(name, "veth", settings, attribute(VETH_INFO_PEER, peerBody));
  return { ...request, body: join(request.body, oneQueue) };
}

export function addVxlan(name: string, settings: LinkSettings, { vni, port, local, learning }: Vxlan): Request {
  const data = join(
    attribute(IFLA_VXLAN.ID, u32(vni)),
    attribute(IFLA_VXLAN.PORT, u16(port).reverse()),
    attribute(IFLA_VXLAN.LEARNING, [learning ? 1 : 0]),
    optional(local?.family === 6 ? IFLA_VXLAN.LOCAL6 : IFLA_VXLAN.LOCAL, local, bytesOf),
  );
  return addLink(name, "vxlan", settings, data);
}

export function addLink(name: string, kind: string, settings: LinkSettings, data: Bytes = []): Request {
  const info = nested(
    IFLA.LINKINFO,
    attribute(IFLA_INFO_KIND, cString(kind)),
    data.length > 0 ? nested(IFLA_INFO_DATA, data) : [],
  );
  const body = join(describe(name, settings), info);
  return { action: `add ${kind} link ${name}`, type: RTM_NEWLINK, flags: CREATE_NEW, body };
}

export function setLink(name: string, settings: LinkSettings): Request {
  return { action: `set link ${name}`, type: RTM_SETLINK, flags: 0, body: describe(name, settings) };
}

/** Renames a link and changes its settings, at once. Before Linux 6.2 it fails with EBUSY for a link that is up. */
export function renameLink({ index, name }: Link, to: string, settings: LinkSettings): Request {
  const body = withIndex(describe(to, settings), index);
  return { action: `rename link ${name} to ${to}`, type: RTM_SETLINK, flags: 0, body };
}

/** Sets what a link's master keeps about it. */
export function setPortData(name: string, data: Bytes): Request {
  const body = join(describe(name, {}), nested(IFLA.LINKINFO, nested(IFLA_INFO_SLAVE_DATA, data)));
  return { action: `set port ${name}`, type: RTM_NEWLINK, flags: 0, body };
}

export function deleteLink(name: string): Request {
  return { action: `delete link ${name}`, type: RTM_DELLINK, flags: 0, body: describe(name, {}) };
}

export function readLink(body: Buffer): Link {
  const attributes = parseAttributes(body, IFINFOMSG_BYTES);
  const info = parseAttributes(attributes.get(IFLA.LINKINFO));
  const kind = readString(info.get(IFLA_INFO_KIND));
  const mac = attributes.get(IFLA.ADDRESS);
  const [nsid, other] = [readU32(attributes.get(IFLA.LINK_NETNSID)), readU32(attributes.get(IFLA.LINK))];
  return {
    index: body.readUInt32LE(4),
    name: readString(attributes.get(IFLA.IFNAME)) ?? "",
    up: (body.readUInt32LE(8) & IFF_UP) !== 0,
    mtu: readU32(attributes.get(IFLA.MTU)) ?? 0,
    group: readU32(attributes.get(IFLA.GROUP)) ?? 0,
    mac: mac?.length === 6 ? Mac.fromBytes(mac) : undefined,
    kind,
    alias: readString(attributes.get(IFLA.IFALIAS)),
    vxlan: kind === "vxlan" ? readVxlan(info.get(IFLA_INFO_DATA)) : undefined,
    master: readU32(attributes.get(IFLA.MASTER)),
    parent: nsid === undefined ? other : undefined,
    far: nsid === undefined || other === undefined ? undefined : { nsid, index: other },
  };
}

function readVxlan(data: Buffer | undefined): Vxlan {
  const attributes = parseAttributes(data);
  const [high = 0, low = 0] = attributes.get(IFLA_VXLAN.PORT) ?? [];
  return {
    vni: readU32(attributes.get(IFLA_VXLAN.ID)) ?? 0,
    port: (high << 8) | low,
    local: readAddress(attributes.get(IFLA_VXLAN.LOCAL) ?? attributes.get(IFLA_VXLAN.LOCAL6)),
  };
}

const withIndex = (body: Bytes, index: number): Bytes => body.toSpliced(4, 4, ...u32(index));

function query(action: string, name?: string): Request {
  const body = join(
    zeros(IFINFOMSG_BYTES),
    optional(IFLA.IFNAME, name, cString),
    attribute(IFLA.EXT_MASK, u32(RTEXT_FILTER_SKIP_STATS)),
  );
  return { action, type: RTM_GETLINK, flags: 0, body };
}

function describe(name: string, { up, mtu, mac, group, alias, master }: LinkSettings): Bytes {
  return join(
    zeros(8),
    u32(up ? IFF_UP : 0),
    u32(up === undefined ? 0 : IFF_UP),
    attribute(IFLA.IFNAME, cString(name)),
    optional(IFLA.MTU, mtu, u32),
    optional(IFLA.ADDRESS, mac, bytesOf),
    optional(IFLA.GROUP, group, u32),
    optional(IFLA.IFALIAS, alias, cString),
    optional(IFLA.MASTER, master, u32),
  );
}
