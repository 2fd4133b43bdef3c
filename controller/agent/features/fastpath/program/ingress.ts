// The program on each link's ingress. It does to a packet what the kernel did to the last one of its flow, or else
// notes the packet for egress.ts and lets it go the usual way.
import { IPPROTO_UDP } from "@podwire/shared/netlink/netfilter";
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
import { CONTEXT, ENTRY, ethernet, HELPER, ipv4, type Layout, type Maps, SKB, scratch } from "./layout.ts";
import { byFamily, findScratch, parse, TCP_FLAG, USUAL_WAY } from "./parse.ts";
import { encapsulate } from "./tunnel.ts";

const PACKET_HOST = 0;
const CHECKSUM = { PSEUDO_HEADER: 0x10, ZERO_MEANS_NONE: 0x20 };
/** No serial is 0, which other packets have. GRED picks a queue by the last four bits of tc_index, so those stay clear. */
const SERIAL = { STEP: 0x10, MASK: 0x7ff0, FLAG: 0x8000 };

export function ingressProgram(maps: Maps): Code {
  return [
    set(CONTEXT, "r1"),
    jumpIf(SKB.packetType, "!=", PACKET_HOST, USUAL_WAY),
    jumpIf(SKB.hasVlan, "!=", 0, USUAL_WAY),
    jumpIf(SKB.mark, "!=", 0, USUAL_WAY),
    byFamily((layout) => {
      const { family, packet, at } = layout;
      const [flows, key] = [{ map: maps.flows[family] }, { addressOf: packet.key.whole }];
      return [
        parse(layout),
        findScratch(maps),
        call(HELPER.mapLookup, flows, key),
        jumpIf("r0", "==", 0, at("miss")),
        jumpIf(packet.flags, "!=", TCP_FLAG.ACK, at("opens or closes")),
        set(ENTRY, "r0"),
        requireFresh(layout),
        add(scratch.hits, 1),
        rewrite(layout),
        redirect(layout),

        label(at("opens or closes")),
        call(HELPER.mapDelete, flows, key),
        label(at("miss")),
        // A SYN-ACK teaches too, so that the shortest connections have hits to pay for their entries.
        set("r3", packet.flags),
        compute("r3", "&", ~TCP_FLAG.SYN),
        jumpIf("r3", "!=", TCP_FLAG.ACK, USUAL_WAY),
        note(layout),
        jump(USUAL_WAY),
      ];
    }),
  ];
}

function requireFresh({ packet, stored, entry, at }: Layout): Code {
  return [
    // Another processor can reuse an entry at any moment. It writes the key first, so that is read last.
    copy(entry.outcome.whole, stored.outcome.whole),
    jumpIfDiffer(stored.key.whole, packet.key.whole, at("miss")),
    // What is no larger than a packet that passed fits every MTU on the way, and an equal TTL does not run out.
    jumpIf(packet.size, ">", entry.outcome.size, at("miss")),
    jumpIf(packet.hop, "!=", entry.outcome.hop, at("miss")),
    call(HELPER.nanoseconds),
    jumpIf("r0", ">", entry.outcome.expires, at("miss")),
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
    jumpIf(packet.key.protocol, "==", IPPROTO_UDP, at("translate UDP")),
    adjust(tcp.checksum.offset, 0),
    jump(at("translated")),
    label(at("translate UDP")),
    adjust(udp.checksum.offset, CHECKSUM.ZERO_MEANS_NONE),
    label(at("translated")),
  ];
}

function redirect(layout: Layout): Code {
  const {
    entry: { outcome },
    at,
  } = layout;
  return [
    jumpIf(outcome.entersPod, "==", 0, at("to a link")),
    call(HELPER.redirectToPeer, outcome.link, 0),
    exit("r0"),
    label(at("to a link")),
    encapsulate(layout),
    call(HELPER.redirect, outcome.link, 0),
    exit("r0"),
  ];
}

/** The serial goes with the packet, so that egress knows it again after NAT. */
function note({ family, packet, pending }: Layout): Code {
  return [
    call(HELPER.flowHash, CONTEXT),
    store(packet.hash, "r0"),
    set("r3", scratch.serial),
    compute("r3", "+", SERIAL.STEP),
    compute("r3", "&", SERIAL.MASK),
    compute("r3", "|", SERIAL.FLAG),
    store(scratch.serial, "r3"),
    store(SKB.tcIndex, "r3"),
    store(scratch.family, family),
    store(scratch.outerLength, 0),
    copy(pending.whole, packet.whole),
  ];
}
