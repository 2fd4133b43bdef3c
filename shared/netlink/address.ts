import { type Address, Prefix } from "../ip/index.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_OR_REPLACE,
  familyCode,
  join,
  parseAttributes,
  type Request,
  readAddress,
  readFamily,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

export interface LinkAddress {
  link: number;
  address: Address;
  /** The subnet that the address was given with. */
  prefix: Prefix;
}

export interface ListedAddress extends LinkAddress {
  /** Other hosts can reach it: its scope is wider than the link, and it is no duplicate. */
  global: boolean;
  /** The host may soon drop it, or would not choose it: a temporary, deprecated or secondary one. */
  secondary: boolean;
  /** Whether the kernel made a route for its subnet. */
  prefixRoute: boolean;
}

const RTM_NEWADDR = 20;
const RTM_DELADDR = 21;
const RTM_GETADDR = 22;
const IFADDRMSG_BYTES = 8;
const IFA_ADDRESS = 1;
const IFA_LOCAL = 2;
const IFA_FLAGS = 8;
/** For IPv6 the same bit is IFA_F_TEMPORARY. */
const IFA_F_SECONDARY = 0x1;
const IFA_F_NODAD = 0x2;
const IFA_F_DADFAILED = 0x8;
const IFA_F_DEPRECATED = 0x20;
const IFA_F_NOPREFIXROUTE = 0x200;
const RT_SCOPE_LINK = 253;

export function listAddresses(netlink: Netlink): ListedAddress[] {
  const request = { action: "list addresses", type: RTM_GETADDR, flags: 0, body: zeros(IFADDRMSG_BYTES) };
  return netlink.dump(request, readLinkAddress);
}

/** Adds an address that is usable at once. A /32 or /128 brings no route with it. */
export function addAddress(entry: LinkAddress): Request {
  const flags = IFA_F_NODAD | (entry.prefix.isSingle ? IFA_F_NOPREFIXROUTE : 0);
  const body = join(describe(entry), entry.address.family === 6 ? attribute(IFA_FLAGS, u32(flags)) : []);
  return { action: `add address ${entry.address}`, type: RTM_NEWADDR, flags: CREATE_OR_REPLACE, body };
}

export function deleteAddress(entry: LinkAddress): Request {
  return { action: `delete address ${entry.address}`, type: RTM_DELADDR, flags: 0, body: describe(entry) };
}

/** An address with no subnet around it. */
export function loneAddress(link: number, address: Address): LinkAddress {
  return { link, address, prefix: Prefix.of(address) };
}

export function readLinkAddress(body: Buffer): ListedAddress | undefined {
  const attributes = parseAttributes(body, IFADDRMSG_BYTES);
  // On a point-to-point link IFA_ADDRESS is the far end.
  const address = readFamily(body) && readAddress(attributes.get(IFA_LOCAL) ?? attributes.get(IFA_ADDRESS));
  if (!address) return undefined;
  const flags = readU32(attributes.get(IFA_FLAGS)) ?? body.readUInt8(2);
  return {
    link: body.readUInt32LE(4),
    address,
    prefix: Prefix.of(address, body.readUInt8(1)),
    global: body.readUInt8(3) < RT_SCOPE_LINK && !address.isLinkLocal && (flags & IFA_F_DADFAILED) === 0,
    secondary: (flags & (IFA_F_SECONDARY | IFA_F_DEPRECATED)) !== 0,
    prefixRoute: (flags & IFA_F_NOPREFIXROUTE) === 0,
  };
}

function describe({ link, address, prefix }: LinkAddress): Bytes {
  const header = [familyCode(address.family), prefix.length, 0, address.isLinkLocal ? RT_SCOPE_LINK : 0];
  const bytes = bytesOf(address);
  return join(header, u32(link), attribute(IFA_LOCAL, bytes), attribute(IFA_ADDRESS, bytes));
}
