// The program on each link's egress. It learns what the kernel did to a packet that ingress.ts has noted.
import { FAST_PATH_MARK } from "@podwire/shared/contracts/marks";
import {
  add,
  type Code,
  call,
  clear,
  compute,
  copy,
  jump,
  jumpIf,
  jumpIfDiffer,
  label,
  type Place,
  set,
  store,
} from "./assembler.ts";
import { CONTEXT, ethernet, HELPER, type Layout, type Maps, SKB, scratch } from "./layout.ts";
import { byFamily, findScratch, parse, storeEntry, USUAL_WAY } from "./parse.ts";
import { awaitOuter, learnOuter } from "./tunnel.ts";

/** How long an entry serves. The next packet then goes the usual way, which also keeps its conntrack entry alive. */
export const LIFETIME_MS = 500;
/** A frame with the least path MTU that Linux accepts. Without it, a connection's first data would miss after its ACK. */
const ALWAYS_FITS = 552 + ethernet.whole.bytes;

/**
 * How later packets leave. "link": by this link. "pod": straight to the other end of this veth. "tunnel": by the uplink,
 * encapsulated. The last two skip this link's qdisc and filters.
 */
export type Exit = "link" | "pod" | "tunnel";

export function egressProgram(maps: Maps, exit: Exit): Code {
  return [
    set(CONTEXT, "r1"),
    jumpIf(SKB.mark, "==", FAST_PATH_MARK, "offered"),
    exit === "link" ? learnOuter(maps) : jump(USUAL_WAY),
    label("offered"),
    // Before Linux 6.4, only a register can be stored in the context.
    set("r3", 0),
    store(SKB.mark, "r3"),
    // The host's own packet.
    jumpIf(SKB.cameBy, "==", 0, USUAL_WAY),
    findScratch(maps),
    add(scratch.misses, 1),
    jumpIf(scratch.serial, "!=", SKB.tcIndex, USUAL_WAY),
    byFamily((layout) => [
      parse(layout),
      requireNoted(layout),
      learn(layout, maps, exit === "pod"),
      exit === "tunnel" ? awaitOuter(layout) : [],
      jump(USUAL_WAY),
    ]),
  ];
}

/**
 * Packets arrive in batches, and can wait in a queue and leave on another processor. The serial tells apart those of one
 * processor, and the flow's hash those of two. A packet that had more than its addresses, ports and TTL changed teaches nothing.
 */
function requireNoted({ family, packet, pending }: Layout): Code {
  return [
    jumpIf(scratch.family, "!=", family, USUAL_WAY),
    jumpIf(pending.hash, "!=", SKB.hash, USUAL_WAY),
    jumpIf(pending.key.link, "!=", SKB.cameBy, USUAL_WAY),
    jumpIf(pending.key.protocol, "!=", packet.key.protocol, USUAL_WAY),
    jumpIf(pending.length, "!=", packet.length, USUAL_WAY),
    set("r3", packet.hop),
    compute("r3", "+", 1),
    jumpIf("r3", "!=", pending.hop, USUAL_WAY),
  ];
}

function learn({ family, packet, pending, entry, at }: Layout, maps: Maps, entersPod: boolean): Code {
  const { key, outcome } = entry;
  const difference = (to: Place, before: Place, after: Place): Code => [
    call(HELPER.checksumDifference, { addressOf: before }, before.bytes, { addressOf: after }, after.bytes, 0),
    store(to, "r0"),
  ];
  return [
    copy(key.whole, pending.key.whole),
    copy(outcome.addresses, packet.key.addresses),
    copy(outcome.ports, packet.key.ports),
    copy(outcome.macs, ethernet.macs),
    store(outcome.link, SKB.link),
    clear(outcome.outer),
    store(outcome.outerLink, 0),
    store(outcome.priority, SKB.priority),
    store(outcome.size, ALWAYS_FITS),
    jumpIf(pending.size, "<", ALWAYS_FITS, at("sized")),
    store(outcome.size, pending.size),
    label(at("sized")),
    store(outcome.hop, pending.hop),
    store(outcome.entersPod, Number(entersPod)),
    difference(outcome.addressDifference, key.addresses, outcome.addresses),
    difference(outcome.portDifference, key.ports, outcome.ports),
    store(outcome.isTranslated, 1),
    jumpIfDiffer(key.addresses, outcome.addresses, at("compared")),
    jumpIfDiffer(key.ports, outcome.ports, at("compared")),
    store(outcome.isTranslated, 0),
    label(at("compared")),
    call(HELPER.nanoseconds),
    compute("r0", "+", LIFETIME_MS * 1_000_000),
    store(outcome.expires, "r0"),
    storeEntry(maps.flows[family], entry),
  ];
}
