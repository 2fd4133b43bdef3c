// What the programs read and write: the kernel's structures, a packet's headers, and the maps' entries.
import type { Family } from "@podwire/shared/ip";
import { bytesIn, type Place, placed } from "./assembler.ts";

/** The maps' descriptors. */
export interface Maps {
  flows: Record<Family, number>;
  scratch: number;
}

export const HELPER = {
  mapLookup: 1,
  mapUpdate: 2,
  mapDelete: 3,
  nanoseconds: 5,
  random: 7,
  storeBytes: 9,
  adjustIpChecksum: 10,
  adjustTransportChecksum: 11,
  redirect: 23,
  checksumDifference: 28,
  flowHash: 34,
  adjustReceivedSum: 40,
  makeRoom: 50,
  redirectToPeer: 155,
};

/** The registers that outlive calls. */
export const [CONTEXT, PACKET, SCRATCH, ENTRY, STACK] = ["r6", "r7", "r8", "r9", "r10"] as const;

const inContext = (offset: number): Place => ({ base: CONTEXT, offset, bytes: 4 });

/** Of struct __sk_buff. */
export const SKB = {
  length: inContext(0),
  packetType: inContext(4),
  mark: inContext(8),
  etherType: inContext(16),
  hasVlan: inContext(20),
  priority: inContext(32),
  cameBy: inContext(36),
  link: inContext(40),
  tcIndex: inContext(44),
  hash: inContext(68),
  start: inContext(76),
  end: inContext(80),
  segmentSize: inContext(176),
};

const ETHERNET = { macs: 12, etherType: 2 };
/** `first` holds the version and the DSCP. */
const IPV4 = { first: 2, length: 2, id: 2, fragment: 2, ttl: 1, protocol: 1, checksum: 2, addresses: 8 };
const IPV6 = { first: 2, flowLabel: 2, length: 2, protocol: 1, ttl: 1, addresses: 32 };
const TCP = { ports: 4, sequence: 4, acknowledged: 4, words: 1, flags: 1, window: 2, checksum: 2, urgent: 2 };
const UDP = { ports: 4, length: 2, checksum: 2 };
const VXLAN = { flags: 4, vni: 4 };
/** All that comes before the inner IP header of a tunnel's packet. */
const OUTER = {
  ethernet: bytesIn(ETHERNET),
  ip: bytesIn(IPV4),
  udp: bytesIn(UDP),
  vxlan: bytesIn(VXLAN),
  inner: bytesIn(ETHERNET),
};

type Start = Pick<Place, "base" | "offset">;

export function outerAt(start: Start) {
  const { whole, ip, udp, vxlan, inner } = placed(OUTER, start);
  return {
    whole,
    ip: placed(IPV4, ip),
    udp: placed(UDP, udp),
    vxlan: placed(VXLAN, vxlan),
    inner: placed(ETHERNET, inner),
  };
}

export const ethernet = placed(ETHERNET, { base: PACKET, offset: 0 });
export const ipv4 = placed(IPV4, { base: PACKET, offset: bytesIn(ETHERNET) });
const ipv6 = placed(IPV6, { base: PACKET, offset: bytesIn(ETHERNET) });

/** What tells one direction of a flow from all others. `link` is the one by which it arrives. */
const keyOf = (addresses: number) => ({ addresses, ports: 4, link: 4, protocol: 8 });

/** What `parse` finds out. `flags` are TCP's, and ACK for UDP. `size` is that of a frame on the wire. `hop` holds the DSCP and the TTL. */
const summaryOf = (addresses: number) => ({
  key: bytesIn(keyOf(addresses)),
  length: 2,
  flags: 2,
  size: 4,
  hop: 4,
  hash: 4,
});

/** What the kernel did to a flow's last packet, and what that packet was like. */
const outcomeOf = (addresses: number) => ({
  expires: 8,
  outer: bytesIn(OUTER),
  addresses,
  macs: 12,
  ports: 4,
  link: 4,
  priority: 4,
  size: 4,
  hop: 4,
  addressDifference: 4,
  portDifference: 4,
  outerLink: 4,
  isTranslated: 2,
  entersPod: 2,
});

/** Each processor's own: its counters, the last packet that it has noted, and the entry that awaits its outer headers. */
const SCRATCH_FIELDS = {
  hits: 8,
  misses: 8,
  serial: 4,
  family: 4,
  outerLength: 8,
  pending: bytesIn(summaryOf(IPV6.addresses)),
  learnt: bytesIn(keyOf(IPV6.addresses)) + bytesIn(outcomeOf(IPV6.addresses)),
};

export const scratch = placed(SCRATCH_FIELDS, { base: SCRATCH, offset: 0 });
/** The key of the scratch map's one element. */
export const scratchKey: Place = { base: STACK, offset: -8, bytes: 4 };

export type Layout = ReturnType<typeof layoutOf>;

export function layoutOf(family: Family) {
  const ip = family === 4 ? ipv4 : ipv6;
  const transport = { base: PACKET, offset: ip.whole.offset + ip.whole.bytes };
  const { bytes } = ip.addresses;
  const summaryAt = (start: Start) => ({
    ...placed(summaryOf(bytes), start),
    key: placed(keyOf(bytes), start),
  });
  /** An entry repeats its key, so that a reader can tell whether it has been given to another flow. */
  const entryAt = (start: Start) => {
    const { whole, key, outcome } = placed({ key: bytesIn(keyOf(bytes)), outcome: bytesIn(outcomeOf(bytes)) }, start);
    return { whole, key: placed(keyOf(bytes), key), outcome: placed(outcomeOf(bytes), outcome) };
  };
  return {
    family,
    ip,
    tcp: placed(TCP, transport),
    udp: placed(UDP, transport),
    /** This packet. */
    packet: summaryAt({ base: STACK, offset: -128 }),
    pending: summaryAt(scratch.pending),
    learnt: entryAt(scratch.learnt),
    /** An entry as the map has it, and the program's own copy. */
    stored: entryAt({ base: ENTRY, offset: 0 }),
    entry: entryAt({ base: STACK, offset: -384 }),
    /** The name of a label in this family's code. */
    at: (name: string): string => `${name} ${family}`,
  };
}
