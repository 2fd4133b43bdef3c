import {
  Address,
  classify,
  Endpoint,
  Mac,
  maskToLength,
  multicastScope,
  type Prefix,
  parseInterfaceAddress,
  parseSpan,
  Range,
} from "@podwire/shared/ip";

/** Facts in the order in which they are shown. Their keys are those of `-o json`. */
export type Facts = Record<string, { toString(): string } | undefined>;

/** What there is to say about an address, a prefix, an interface's address, a range, an endpoint or a MAC. */
export function describe(entry: string): Facts {
  const address = Address.tryParse(entry);
  if (address) return describeAddress(address);
  const mac = Mac.tryParse(entry);
  if (mac)
    return { mac, multicast: mac.isMulticast, local: mac.isLocal, eui64: mac.toEui64(), linkLocal: mac.linkLocal() };
  if (/^\[|^[\d.]+\.\d+:\d+$/.test(entry)) {
    const endpoint = Endpoint.parse(entry);
    return { ...describeAddress(endpoint.address), port: endpoint.port };
  }
  const text = maskToLength(entry);
  if (!text.includes("/")) return describeRange(Range.from(parseSpan(text)));
  const { address: host, prefix } = parseInterfaceAddress(text);
  if (host.equals(prefix.first) && !prefix.isSingle) return describePrefix(prefix);
  return { ...describeAddress(host), ...describePrefix(prefix), index: prefix.indexOf(host) };
}

/** Reads an entry whose bounds are wanted, so host bits do no harm. */
export function parseBounds(entry: string): Range {
  const text = maskToLength(entry);
  return Range.from(text.includes("/") ? parseInterfaceAddress(text).prefix : parseSpan(text));
}

export function describeRange(range: Range): {
  range: Range;
  first: Address;
  last: Address;
  size: bigint;
  prefixes: Prefix[];
} {
  return { range, first: range.first, last: range.last, size: range.size, prefixes: range.prefixes() };
}

function describeAddress(address: Address): Facts {
  return {
    address,
    family: address.family,
    kind: classify(address),
    expanded: address.family === 6 ? address.toExpanded() : undefined,
    integer: address.toBigInt(),
    mappedFrom: address.isMapped ? address.unmap() : undefined,
    multicastScope: multicastScope(address),
    multicastMac: address.isMulticast ? Mac.ofMulticast(address) : undefined,
  };
}

function describePrefix(prefix: Prefix): Facts {
  const { family, first, last, size, mask, hostMask } = prefix;
  return { prefix, family, first, last, size, mask, hostMask };
}
