// VXLAN in the cache. A flow that leaves by the tunnel also learns the outer headers that the kernel gave its packet,
// and later ones get them without crossing the tunnel's device, routing and netfilter. Only for a tunnel over IPv4.

import { VNI } from "@podwire/shared/contracts/marks";
import { IPPROTO_UDP } from "@podwire/shared/netlink/netfilter";
import { FAMILIES } from "../../../../api/pool.ts";
import {
  type Code,
  call,
  compute,
  copy,
  exit,
  jump,
  jumpIf,
  jumpIfDiffer,
  label,
  type Place,
  set,
  store,
  swapBytes,
} from "./assembler.ts";
import { CONTEXT, HELPER, type Layout, layoutOf, type Maps, outerAt, PACKET, SKB, scratch } from "./layout.ts";
import { ETHER_TYPE, findScratch, requireHeader, requireWholeIpv4, storeEntry, USUAL_WAY } from "./parse.ts";

const sent = outerAt({ base: PACKET, offset: 0 });
/** By how much a packet grows. */
const OVERHEAD = sent.inner.whole.offset;
const MAX_IP_LENGTH = 0xffff;
const TC_ACT_SHOT = 2;
const BPF_ADJ_ROOM_MAC = 1;
/** BPF_F_ADJ_ROOM_FIXED_GSO, and ENCAP_L3_IPV4, _L4_UDP and _L2_ETH. The inner Ethernet header's length goes in the top byte. */
const ROOM_FLAGS = 0x53;
/** The ECN bits, in a header's first two bytes as they lie in the packet. */
const ECN = { 4: 0x0300, 6: 0x3000 };
/** The last word of the VXLAN header, likewise. */
const VNI_WORD = Buffer.of(VNI >> 16, VNI >> 8, VNI, 0).readUInt32LE();

/** On the tunnel's egress, after `entry` has been stored. */
export const awaitOuter = ({ entry, learnt }: Layout): Code => [
  copy(learnt.whole, entry.whole),
  set("r3", SKB.length),
  compute("r3", "+", OVERHEAD),
  store(scratch.outerLength, "r3"),
];

/** On an uplink's egress. Stores that entry again, with the headers of the packet that now carries its own. */
export function learnOuter(maps: Maps): Code {
  const layouts = FAMILIES.map(layoutOf);
  return [
    jumpIf(SKB.tcIndex, "==", 0, USUAL_WAY),
    jumpIf(SKB.mark, "!=", 0, USUAL_WAY),
    jumpIf(SKB.etherType, "!=", ETHER_TYPE[4], USUAL_WAY),
    findScratch(maps),
    jumpIf(scratch.serial, "!=", SKB.tcIndex, USUAL_WAY),
    jumpIf(scratch.outerLength, "!=", SKB.length, USUAL_WAY),
    store(scratch.outerLength, 0),
    set(PACKET, SKB.start),
    requireHeader(sent.whole),
    requireWholeIpv4,
    jumpIf(sent.ip.first, "&", ECN[4], USUAL_WAY),
    jumpIf(sent.ip.protocol, "!=", IPPROTO_UDP, USUAL_WAY),
    jumpIf(sent.vxlan.vni, "!=", VNI_WORD, USUAL_WAY),
    layouts.map(({ family, pending, learnt, at }) => [
      jumpIf(scratch.family, "!=", family, at("of another family")),
      jumpIf(pending.hash, "!=", SKB.hash, USUAL_WAY),
      jumpIfDiffer(sent.inner.macs, learnt.outcome.macs, USUAL_WAY),
      jumpIf(SKB.priority, "!=", learnt.outcome.priority, USUAL_WAY),
      copy(learnt.outcome.outer, sent.whole),
      store(learnt.outcome.outerLink, SKB.link),
      storeEntry(maps.flows[family], learnt),
      label(at("of another family")),
    ]),
    jump(USUAL_WAY),
  ];
}

/** Sends the rewritten packet on in its outer headers. Where it cannot, it goes on with the packet unchanged. */
export function encapsulate({ family, ip, entry: { outcome }, at }: Layout): Code {
  const outer = outerAt(outcome.outer);
  const asItIs = at("not encapsulated");
  const lengthFrom = (header: Place, field: Place): Code => [
    set("r3", SKB.length),
    compute("r3", "+", -(header.offset - outer.whole.offset)),
    swapBytes("r3"),
    store(field, "r3"),
  ];
  const fold = [set("r3", "r0"), compute("r3", ">>", 16), compute("r0", "&", 0xffff), compute("r0", "+", "r3")];
  return [
    jumpIf(outcome.outerLink, "==", 0, asItIs),
    // The tunnel's device copies ECN to the outer header.
    set(PACKET, SKB.start),
    requireHeader(ip.whole, asItIs),
    jumpIf(ip.first, "&", ECN[family], asItIs),
    jumpIf(SKB.length, ">", MAX_IP_LENGTH - OVERHEAD, asItIs),
    set("r4", sent.inner.whole.bytes),
    compute("r4", "<<", 56),
    compute("r4", "|", ROOM_FLAGS),
    // It fails before Linux 5.13, and for a packet that is a tunnel's already.
    call(HELPER.makeRoom, CONTEXT, OVERHEAD, BPF_ADJ_ROOM_MAC, "r4"),
    jumpIf("r0", "!=", 0, asItIs),

    lengthFrom(outer.ip.whole, outer.ip.length),
    lengthFrom(outer.udp.whole, outer.udp.length),
    // No helper can have segmentation offload fill this in, and RFC 7348 lets it be zero.
    store(outer.udp.checksum, 0),
    call(HELPER.random),
    store(outer.ip.id, "r0"),
    store(outer.ip.checksum, 0),
    call(HELPER.checksumDifference, 0, 0, { addressOf: outer.ip.whole }, outer.ip.whole.bytes, 0),
    [fold, fold],
    compute("r0", "^", 0xffff),
    store(outer.ip.checksum, "r0"),
    call(HELPER.storeBytes, CONTEXT, 0, { addressOf: outer.whole }, outer.whole.bytes, 0),
    jumpIf("r0", "!=", 0, at("spoilt")),
    call(HELPER.redirect, outcome.outerLink, 0),
    exit("r0"),
    label(at("spoilt")),
    exit(TC_ACT_SHOT),
    label(asItIs),
  ];
}
