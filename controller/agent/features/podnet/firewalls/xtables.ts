// The common matches of iptables, which keep their C structures in nftables too. The offsets are those of
// linux/netfilter/xt_NAME.h.

import type { Expression } from "@podwire/shared/netlink/nftables-expressions";
import { CT_STATES, portsOf } from "./fields.ts";
import type { Packet } from "./packets.ts";

type Match = (info: Buffer, packet: Packet, revision: number) => boolean | undefined;

const CONNTRACK = { MATCH_FLAGS: 146, INVERT_FLAGS: 148, STATE_MASK: 150 };
const XT_CONNTRACK = { STATE: 1, STATE_ALIAS: 1 << 13 };
const XT_CONNTRACK_STATES = { ...CT_STATES, untracked: 1 << 8 };
const MULTIPORT = { SIDE: 0, COUNT: 1, PORTS: 2, IS_RANGE: 32, INVERT: 47 };

const MATCHES = new Map<unknown, Match>([
  ["comment", () => true],
  ["state", (info, { state }) => (info.readUInt32LE() & CT_STATES[state]) !== 0],
  ["conntrack", conntrack],
  ["udp", (info, packet) => portRanges(info, info.readUInt8(8), packet)],
  // With a TCP option or flags to match, only a miss of the ports is certain.
  ["tcp", (info, packet) => portRanges(info, info.readUInt8(11), packet) && (info.readUInt16LE(8) === 0 || undefined)],
  ["multiport", multiport],
]);

/** Whether a packet satisfies a match. Undefined where that cannot be told. */
export function matchesExtension(match: Expression, packet: Packet, mayBeMarked: boolean): boolean | undefined {
  const info = Buffer.from(String(match.info ?? ""), "hex");
  if (match.name === "mark") return mayBeMarked ? undefined : (info.readUInt32LE() === 0) !== (info[8] === 1);
  return MATCHES.get(match.name)?.(info, packet, Number(match.revision));
}

function conntrack(info: Buffer, { state }: Packet, revision: number): boolean | undefined {
  if (revision < 2) return undefined;
  const flags = info.readUInt16LE(CONNTRACK.MATCH_FLAGS) & ~XT_CONNTRACK.STATE_ALIAS;
  const isListed = (info.readUInt16LE(CONNTRACK.STATE_MASK) & XT_CONNTRACK_STATES[state]) !== 0;
  const isInverted = (info.readUInt16LE(CONNTRACK.INVERT_FLAGS) & XT_CONNTRACK.STATE) !== 0;
  if (flags & XT_CONNTRACK.STATE && isListed === isInverted) return false;
  return flags === XT_CONNTRACK.STATE || undefined;
}

/** A range of source ports and one of destination ports, each with its bit in `inverted`. */
function portRanges(info: Buffer, inverted: number, packet: Packet): boolean | undefined {
  return portsOf(packet)?.every((port, side) => {
    const isInside = info.readUInt16LE(4 * side) <= port && port <= info.readUInt16LE(4 * side + 2);
    return isInside !== ((inverted & (1 << side)) !== 0);
  });
}

function multiport(info: Buffer, packet: Packet, revision: number): boolean | undefined {
  // The third side is either of the two.
  const ports = portsOf(packet)?.filter((_, side) => info[MULTIPORT.SIDE] === side || info[MULTIPORT.SIDE] === 2);
  if (!ports || revision !== 1) return undefined;
  const portAt = (i: number): number => info.readUInt16LE(MULTIPORT.PORTS + 2 * i);
  let isListed = false;
  for (let i = 0; i < info.readUInt8(MULTIPORT.COUNT); i++) {
    const [first, last] = [portAt(i), portAt(info[MULTIPORT.IS_RANGE + i] ? ++i : i)];
    isListed ||= ports.some((port) => first <= port && port <= last);
  }
  return isListed !== (info[MULTIPORT.INVERT] === 1);
}
