// The program on each link's ingress. It does to a packet what the kernel did to the last one of its flow, or else
// notes the packet for egress.ts and lets it go the usual way.
import {
  add,
  type Code,
  call,
  compute,
  copy,
  exit,
  jump,
  jumpIf,
  jumpIfDiffer,
  label,
  set,
  store,
} from "./assembler.ts";
import { CONTEXT, ENTRY, ethernet, HELPER, ipv4, type Layout, type Maps, PROTOCOL, SKB, scratch } from "./layout.ts";
import { byFamily, findScratch, parse, USUAL_WAY } from "./parse.ts";

const PACKET_HOST = 0;
const CHECKSUM = { PSEUDO_HEADER: 0x10, ZERO_MEANS_NONE: 0x20 };
/** The GRED qdisc picks a queue by the last four bits of tc_index, so serials leave those clear. */
const SERIAL = { STEP: 0x10, MASK: 0xfff0 };

export function ingressProgram(maps: Maps): Code {
  return [
    set(CONTEXT, "r1"),
    jumpIf(SKB.packetType, "!=", PACKET_HOST, USUAL_WAY),
    jumpIf(SKB.hasVlan, "!=", 0, USUAL_WAY),
    jumpIf(SKB.mark, "!=", 0, USUAL_WAY),
    byFamily((layout) => {
      const { family, packet, at } = layout;
      return [
        parse(layout, at("control")),
        // On a hit too, so that a tunnel gives all packets of a flow one source port.
        call(HELPER.flowHash, CONTEXT),
        store(packet.hash, "r0"),
        findScratch(maps),
        lookUp(layout, maps, at("miss")),
        add(scratch.hits, 1),
        rewrite(layout),
        redirect(layout),

        label(at("miss")),
        note(layout),
        jump(USUAL_WAY),

        label(at("control")),
        call(HELPER.mapDelete, { map: maps.flows[family] }, { addressOf: packet.key.whole }),
        jump(USUAL_WAY),
      ];
    }),
  ];
}

function lookUp({ family, packet, stored, entry }: Layout, maps: Maps, miss: string): Code {
  return [
    call(HELPER.mapLookup, { map: maps.flows[family] }, { addressOf: packet.key.whole }),
    jumpIf("r0", "==", 0, miss),
    set(ENTRY, "r0"),
    // Another processor can reuse an entry at any moment. It writes the key first, so that is read last.
    copy(entry.outcome.whole, stored.outcome.whole),
    jumpIfDiffer(stored.key.whole, packet.key.whole, miss),
    // What is no larger than a packet that passed fits every MTU on the way, and an equal TTL does not run out.
    jumpIf(packet.size, ">", entry.outcome.size, miss),
    jumpIf(packet.hop, "!=", entry.outcome.hop, miss),
    call(HELPER.nanoseconds),
    jumpIf("r0", ">", entry.outcome.expires, miss),
  ];
}

function rewrite(layout: Layout): Code {
  const { family, ip, entry, at } = layout;
  return [
    copy(ethernet.macs, entry.outcome.macs),
    store(SKB.priority, entry.outcome.priority),
    add(ip.ttl, -1),
    family === 4
      ? [
          // RFC 1624, for a TTL that is one less.
          set("r3", ipv4.checksum),
          compute("r3", "+", 1),
          jumpIf("r3", "<", 0xffff, at("summed")),
          compute("r3", "+", 1),
          label(at("summed")),
          store(ipv4.checksum, "r3"),
        ]
      : // Some NICs give the sum of the whole packet, and IPv6 has no checksum that would make up for a change.
        call(HELPER.adjustReceivedSum, CONTEXT, ~0x0100),
    jumpIf(entry.outcome.isTranslated, "==", 0, at("rewritten")),
    translate(layout),
    label(at("rewritten")),
  ];
}

function translate({ family, ip, tcp, udp, packet, entry: { outcome }, at }: Layout): Code {
  const { addressDifference, portDifference } = outcome;
  const adjust = (offset: number, flags: number): Code => [
    call(HELPER.adjustTransportChecksum, CONTEXT, offset, 0, addressDifference, flags | CHECKSUM.PSEUDO_HEADER),
    call(HELPER.adjustTransportChecksum, CONTEXT, offset, 0, portDifference, flags),
  ];
  return [
    copy(ip.addresses, outcome.addresses),
    copy(udp.ports, outcome.ports),
    family === 4
      ? call(HELPER.adjustIpChecksum, CONTEXT, ipv4.checksum.offset, 0, addressDifference, 0)
      : call(HELPER.adjustReceivedSum, CONTEXT, addressDifference),
    jumpIf(packet.key.protocol, "==", PROTOCOL.UDP, at("translate UDP")),
    adjust(tcp.checksum.offset, 0),
    jump(at("translated")),
    label(at("translate UDP")),
    adjust(udp.checksum.offset, CHECKSUM.ZERO_MEANS_NONE),
    label(at("translated")),
  ];
}

function redirect({ entry: { outcome }, at }: Layout): Code {
  return [
    jumpIf(outcome.entersPod, "==", 0, at("to a link")),
    call(HELPER.redirectToPeer, outcome.link, 0),
    exit("r0"),
    label(at("to a link")),
    call(HELPER.redirect, outcome.link, 0),
    exit("r0"),
  ];
}

/** The serial goes with the packet, so that egress knows it again after NAT. */
function note({ family, packet, pending }: Layout): Code {
  return [
    set("r3", scratch.serial),
    compute("r3", "+", SERIAL.STEP),
    compute("r3", "&", SERIAL.MASK),
    store(scratch.serial, "r3"),
    store(SKB.tcIndex, "r3"),
    store(scratch.family, family),
    copy(pending.whole, packet.whole),
  ];
}
