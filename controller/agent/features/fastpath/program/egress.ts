// The program on each link's egress. It learns what the kernel did to a packet that ingress.ts has noted.
import { FAST_PATH_MARK } from "@podwire/shared/contracts/marks";
import {
  add,
  type Code,
  call,
  compute,
  copy,
  jump,
  jumpIf,
  jumpIfDiffer,
  label,
  type Place,
  partOf,
  set,
  store,
} from "./assembler.ts";
import { CONTEXT, ethernet, HELPER, type Layout, type Maps, SKB, scratch } from "./layout.ts";
import { byFamily, findScratch, parse, USUAL_WAY } from "./parse.ts";

/** How long an entry serves. The next packet then goes the usual way, which also keeps its conntrack entry alive. */
export const LIFETIME_MS = 500;
const BPF_ANY = 0;

/** With `entersPod`, later packets go straight to the other end of this veth, past its qdisc and filters. */
export function egressProgram(maps: Maps, entersPod: boolean): Code {
  return [
    set(CONTEXT, "r1"),
    jumpIf(SKB.mark, "!=", FAST_PATH_MARK, USUAL_WAY),
    store(SKB.mark, 0),
    // The host's own packet.
    jumpIf(SKB.cameBy, "==", 0, USUAL_WAY),
    findScratch(maps),
    add(scratch.misses, 1),
    byFamily((layout) => [
      parse(layout, layout.at("control")),
      requireNoted(layout),
      learn(layout, maps, entersPod),
      jump(USUAL_WAY),

      label(layout.at("control")),
      forgetReverse(layout, maps),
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
    jumpIf(scratch.serial, "!=", SKB.tcIndex, USUAL_WAY),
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
    store(outcome.priority, SKB.priority),
    store(outcome.size, pending.size),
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
    call(HELPER.mapUpdate, { map: maps.flows[family] }, { addressOf: key.whole }, { addressOf: entry.whole }, BPF_ANY),
  ];
}

/** Conntrack must see the answer to a SYN or a FIN too. */
function forgetReverse({ family, packet, entry: { key } }: Layout, maps: Maps): Code {
  const swap = (to: Place, from: Place, half = to.bytes / 2): Code => [
    copy(partOf(to, 0, half), partOf(from, half, half)),
    copy(partOf(to, half, half), partOf(from, 0, half)),
  ];
  return [
    copy(key.whole, packet.key.whole),
    swap(key.addresses, packet.key.addresses),
    swap(key.ports, packet.key.ports),
    call(HELPER.mapDelete, { map: maps.flows[family] }, { addressOf: key.whole }),
  ];
}
