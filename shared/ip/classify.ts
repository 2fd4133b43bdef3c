import { Address } from "./address.ts";
import { AddressError } from "./error.ts";
import { Prefix } from "./prefix.ts";

export type AddressKind =
  | "unspecified"
  | "loopback"
  | "link-local"
  | "multicast"
  | "broadcast"
  | "private"
  | "shared"
  | "documentation"
  | "benchmarking"
  | "reserved"
  | "global";

export type MulticastScope = "interface" | "link" | "wider";

/** From IANA's special-purpose registries. The first match counts. */
const SPECIAL: readonly (readonly [AddressKind, ...string[]])[] = [
  ["broadcast", "255.255.255.255/32"],
  ["shared", "100.64.0.0/10"],
  ["documentation", "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20"],
  ["benchmarking", "198.18.0.0/15", "2001:2::/48"],
  ["global", "2000::/3", "64:ff9b::/96"],
  ["reserved", "0.0.0.0/8", "192.0.0.0/24", "240.0.0.0/4", "::/0"],
];

/** What an address is for. A mapped address has the kind of its IPv4 address. */
export function classify(address: Address): AddressKind {
  const plain = address.unmap().withoutZone();
  if (plain.isUnspecified) return "unspecified";
  if (plain.isLoopback) return "loopback";
  if (plain.isLinkLocal) return "link-local";
  if (plain.isMulticast) return "multicast";
  if (plain.isPrivate) return "private";
  return SPECIAL.find(([, ...texts]) => texts.some((text) => Prefix.parse(text).contains(plain)))?.[0] ?? "global";
}

/** How far a multicast group reaches; undefined for any other address. */
export function multicastScope(address: Address): MulticastScope | undefined {
  if (!address.isMulticast) return undefined;
  const { family, a } = address.unmap();
  if (family === 4) return a >>> 8 === 0xe00000 ? "link" : "wider";
  const scope = (a >>> 16) & 0xf;
  return scope === 1 ? "interface" : scope === 2 ? "link" : "wider";
}

/** The IPv4 address that NAT64 put behind a prefix of that length (RFC 6052). */
export function embeddedIPv4(address: Address, length: 32 | 40 | 48 | 56 | 64 | 96 = 96): Address {
  if (address.family !== 6 || ![32, 40, 48, 56, 64, 96].includes(length)) {
    throw new AddressError(
      `${address}/${length} embeds no address: that takes IPv6 and /32, /40, /48, /56, /64 or /96`,
    );
  }
  // Byte 8 is reserved, and the IPv4 address runs around it.
  const bytes = address.toBytes().filter((_, at) => at >= length / 8 && at !== 8);
  return Address.fromBytes(bytes.subarray(0, 4));
}
