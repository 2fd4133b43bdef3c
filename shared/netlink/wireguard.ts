// The kernel's WireGuard. Names and numbers are those of linux/wireguard.h. Keys are in base64, as `wg` shows them.
import { Address, Prefix } from "../ip/index.ts";
import { familyId, GENERIC_HEADER_BYTES, genericBody, NETLINK_GENERIC } from "./generic.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  cString,
  familyCode,
  join,
  nested,
  parseAttributes,
  parseList,
  type Request,
  readAddress,
  readFamily,
  u16,
  u32,
  zeros,
} from "./message.ts";
import { type Netlink, withNetlink } from "./socket.ts";

export interface WireguardPeer {
  key: string;
  endpoint?: { address: Address; port: number };
  /** The seconds between keepalives, or 0 for none. */
  keepalive: number;
  allowedIps: Prefix[];
}

export interface ListedPeer extends WireguardPeer {
  /** In milliseconds since the epoch, or 0 for never. */
  handshakeAt: number;
  /** Handshakes count too. */
  sentBytes: number;
  hasPresharedKey: boolean;
}

/** The private key, which the kernel lists too, is never read. */
export interface WireguardDevice {
  key?: string;
  port: number;
  peers: ListedPeer[];
}

/** A request that lacks its type, which only the kernel knows. */
export type Command = Omit<Request, "type">;

/** WireGuard refuses a session that is older than this. */
export const SESSION_MS = 180_000;

const WG_CMD = { GET_DEVICE: 0, SET_DEVICE: 1 };
const WGDEVICE_A = { IFNAME: 2, PRIVATE_KEY: 3, PUBLIC_KEY: 4, LISTEN_PORT: 6, PEERS: 8 };
const WGPEER_A = {
  PUBLIC_KEY: 1,
  PRESHARED_KEY: 2,
  FLAGS: 3,
  ENDPOINT: 4,
  KEEPALIVE: 5,
  HANDSHAKE: 6,
  TX_BYTES: 8,
  ALLOWEDIPS: 9,
};
const WGALLOWEDIP_A = { FAMILY: 1, IPADDR: 2, CIDR_MASK: 3 };
const WGPEER_F = { REMOVE_ME: 1, UPDATE_ONLY: 4 };
/** Any 32 bytes that are nobody's key. */
const SCRATCH_KEY = Buffer.alloc(32, "podwire").toString("base64");

export function sendCommands(commands: Command[]): void {
  withFamily((netlink, type) => netlink.run(...commands.map((command) => ({ ...command, type }))));
}

export function readDevice(name: string): WireguardDevice {
  const device: WireguardDevice = { port: 0, peers: [] };
  const peers = new Map<string, ListedPeer>();
  const body = genericBody(WG_CMD.GET_DEVICE, attribute(WGDEVICE_A.IFNAME, cString(name)));
  const readPart = (reply: Buffer): ListedPeer[] => {
    const attributes = parseAttributes(reply, GENERIC_HEADER_BYTES);
    device.key ??= attributes.get(WGDEVICE_A.PUBLIC_KEY)?.toString("base64");
    device.port ||= attributes.get(WGDEVICE_A.LISTEN_PORT)?.readUInt16LE(0) ?? 0;
    return parseList(attributes.get(WGDEVICE_A.PEERS)).map(readPeer);
  };
  const parts = withFamily((netlink, type) => netlink.dump({ action: `read ${name}`, type, flags: 0, body }, readPart));
  // A peer that does not fit in one message goes on in the next, with only its key and more allowed IPs.
  for (const peer of parts.flat()) {
    if (peers.get(peer.key)?.allowedIps.push(...peer.allowedIps) === undefined) peers.set(peer.key, peer);
  }
  return { ...device, peers: [...peers.values()] };
}

export const setPrivateKey = (name: string, key: Uint8Array): Command =>
  command(`set the key of ${name}`, name, attribute(WGDEVICE_A.PRIVATE_KEY, [...key]));

export const setListenPort = (name: string, port: number): Command =>
  command(`set the port of ${name} to ${port}`, name, attribute(WGDEVICE_A.LISTEN_PORT, u16(port)));

/** Adds or corrects a peer, and starts a handshake if it has no session. Its allowed IPs stay as they are. */
export function setPeer(name: string, { key, endpoint, keepalive }: WireguardPeer): Command {
  const at = endpoint ? attribute(WGPEER_A.ENDPOINT, socketAddress(endpoint.address, endpoint.port)) : [];
  const every = (seconds: number): Bytes => attribute(WGPEER_A.KEEPALIVE, u16(seconds));
  // The kernel sends a keepalive as the interval leaves 0, and that takes a session.
  const entries = [
    entry(key, at, attribute(WGPEER_A.PRESHARED_KEY, zeros(32)), every(0)),
    entry(key, every(1)),
    entry(key, every(keepalive)),
  ];
  return command(`set WireGuard peer ${key}`, name, nested(WGDEVICE_A.PEERS, ...entries));
}

export const removePeer = (name: string, key: string): Command =>
  command(`remove WireGuard peer ${key}`, name, nested(WGDEVICE_A.PEERS, entry(key, flags(WGPEER_F.REMOVE_ME))));

/** Gives a range to a peer, and takes it from any other. */
export function addAllowedIp(name: string, key: string, range: Prefix): Command {
  const peer = entry(key, flags(WGPEER_F.UPDATE_ONLY), allowedIp(range));
  return command(`allow ${range} on ${name}`, name, nested(WGDEVICE_A.PEERS, peer));
}

/**
 * Moves a range to a scratch peer, and removes that. Before Linux 6.16 the only other way is to replace its peer's whole
 * list, which is empty for a moment.
 */
export function removeAllowedIp(name: string, range: Prefix): Command {
  const entries = [entry(SCRATCH_KEY, allowedIp(range)), entry(SCRATCH_KEY, flags(WGPEER_F.REMOVE_ME))];
  return command(`disallow ${range} on ${name}`, name, nested(WGDEVICE_A.PEERS, ...entries));
}

const withFamily = <T>(action: (netlink: Netlink, type: number) => T): T =>
  withNetlink((netlink) => action(netlink, familyId(netlink, "wireguard")), NETLINK_GENERIC);

function command(action: string, name: string, change: Bytes): Command {
  return {
    action,
    flags: 0,
    body: genericBody(WG_CMD.SET_DEVICE, attribute(WGDEVICE_A.IFNAME, cString(name)), change),
  };
}

const entry = (key: string, ...attributes: Bytes[]): Bytes =>
  nested(0, attribute(WGPEER_A.PUBLIC_KEY, [...Buffer.from(key, "base64")]), ...attributes);

const flags = (bits: number): Bytes => attribute(WGPEER_A.FLAGS, u32(bits));

function allowedIp({ family, first, length }: Prefix): Bytes {
  const range = join(
    attribute(WGALLOWEDIP_A.FAMILY, u16(familyCode(family))),
    attribute(WGALLOWEDIP_A.IPADDR, bytesOf(first)),
    attribute(WGALLOWEDIP_A.CIDR_MASK, [length]),
  );
  return nested(WGPEER_A.ALLOWEDIPS, nested(0, range));
}

/** A struct sockaddr_in or sockaddr_in6. */
function socketAddress(address: Address, port: number): Bytes {
  const rest = address.family === 4 ? [bytesOf(address), zeros(8)] : [zeros(4), bytesOf(address), zeros(4)];
  return join(u16(familyCode(address.family)), u16(port).reverse(), ...rest);
}

function readPeer(item: Buffer): ListedPeer {
  const attributes = parseAttributes(item);
  const count = (type: number): number => Number(attributes.get(type)?.readBigUInt64LE(0) ?? 0);
  const at = attributes.get(WGPEER_A.ENDPOINT);
  return {
    key: attributes.get(WGPEER_A.PUBLIC_KEY)?.toString("base64") ?? "",
    endpoint: at && {
      address: Address.fromBytes(readFamily(at) === 4 ? at.subarray(4, 8) : at.subarray(8, 24)),
      port: at.readUInt16BE(2),
    },
    keepalive: attributes.get(WGPEER_A.KEEPALIVE)?.readUInt16LE(0) ?? 0,
    allowedIps: parseList(attributes.get(WGPEER_A.ALLOWEDIPS)).flatMap((range) => {
      const fields = parseAttributes(range);
      const network = readAddress(fields.get(WGALLOWEDIP_A.IPADDR));
      return network ? Prefix.of(network, fields.get(WGALLOWEDIP_A.CIDR_MASK)?.[0]) : [];
    }),
    handshakeAt: 1000 * count(WGPEER_A.HANDSHAKE),
    hasPresharedKey: attributes.get(WGPEER_A.PRESHARED_KEY)?.some(Boolean) ?? false,
    sentBytes: count(WGPEER_A.TX_BYTES),
  };
}
