// The steps that the programs share.
import { IPPROTO_TCP, IPPROTO_UDP } from "@podwire/shared/netlink/netfilter";
import { FAMILIES } from "../../../../api/pool.ts";
import {
  type Code,
  call,
  compute,
  copy,
  exit,
  jump,
  jumpIf,
  label,
  type Place,
  partOf,
  set,
  store,
} from "./assembler.ts";
import { HELPER, ipv4, type Layout, layoutOf, type Maps, PACKET, SCRATCH, SKB, scratchKey } from "./layout.ts";

/** The label at which a packet goes on as if the program were not there. */
export const USUAL_WAY = "usual way";

const TC_ACT_UNSPEC = -1;
const BPF_ANY = 0;
// Fields of two bytes are read as they lie in the packet, so these have their bytes swapped.
export const ETHER_TYPE = { 4: 0x0008, 6: 0xdd86 };
const VERSION_AND_DSCP = { 4: 0xfcff, 6: 0xc0ff };
const IS_FRAGMENT = 0xff3f;
const IPV4_WITH_NO_OPTIONS = 0x45;
export const TCP_FLAG = { FIN: 0x01, SYN: 0x02, RST: 0x04, ACK: 0x10 };

/** Runs the body of the packet's family, which ends in a jump or an exit. */
export function byFamily(body: (layout: Layout) => Code): Code {
  const layouts = FAMILIES.map(layoutOf);
  return [
    layouts.map(({ family, at }) => jumpIf(SKB.etherType, "==", ETHER_TYPE[family], at("start"))),
    jump(USUAL_WAY),
    layouts.map((layout) => [label(layout.at("start")), body(layout)]),
    label(USUAL_WAY),
    exit(TC_ACT_UNSPEC),
  ];
}

/** Sums up a plain TCP or UDP packet in `packet`, all but its hash, and lets any other go the usual way. */
export function parse({ family, ip, tcp, udp, packet, at }: Layout): Code {
  return [
    set(PACKET, SKB.start),
    requireHeader(udp.whole),
    family === 4 ? requireWholeIpv4 : [],
    copy(packet.key.addresses, ip.addresses),
    copy(packet.key.ports, udp.ports),
    store(packet.key.link, SKB.link),
    store(packet.key.protocol, ip.protocol),
    store(packet.flags, TCP_FLAG.ACK),

    // r3 is the length of the transport header.
    set("r3", udp.whole.bytes),
    jumpIf(ip.protocol, "==", IPPROTO_UDP, at("measure")),
    jumpIf(ip.protocol, "!=", IPPROTO_TCP, USUAL_WAY),
    requireHeader(tcp.whole),
    set("r3", tcp.flags),
    compute("r3", "&", TCP_FLAG.FIN | TCP_FLAG.SYN | TCP_FLAG.RST | TCP_FLAG.ACK),
    store(packet.flags, "r3"),
    set("r3", tcp.words),
    compute("r3", ">>", 4),
    compute("r3", "<<", 2),

    // With segmentation offload, the frames on the wire are the headers and one segment each.
    label(at("measure")),
    store(packet.size, SKB.length),
    jumpIf(SKB.segmentSize, "==", 0, at("measured")),
    compute("r3", "+", SKB.segmentSize),
    compute("r3", "+", udp.whole.offset),
    store(packet.size, "r3"),
    label(at("measured")),

    store(packet.length, ip.length),
    set("r3", ip.first),
    compute("r3", "&", VERSION_AND_DSCP[family]),
    compute("r3", "<<", 8),
    compute("r3", "|", ip.ttl),
    store(packet.hop, "r3"),
  ];
}

export const findScratch = (maps: Maps): Code => [
  store(scratchKey, 0),
  call(HELPER.mapLookup, { map: maps.scratch }, { addressOf: scratchKey }),
  jumpIf("r0", "==", 0, USUAL_WAY),
  set(SCRATCH, "r0"),
];

export const storeEntry = (flows: number, { key, whole }: Layout["entry"]): Code =>
  call(HELPER.mapUpdate, { map: flows }, { addressOf: key.whole }, { addressOf: whole }, BPF_ANY);

export const requireHeader = ({ offset, bytes }: Place, otherwise = USUAL_WAY): Code => [
  set("r1", PACKET),
  compute("r1", "+", offset + bytes),
  jumpIf("r1", ">", SKB.end, otherwise),
];

/** No options, and no fragment. */
export const requireWholeIpv4: Code = [
  jumpIf(partOf(ipv4.first, 0, 1), "!=", IPV4_WITH_NO_OPTIONS, USUAL_WAY),
  jumpIf(ipv4.fragment, "&", IS_FRAGMENT, USUAL_WAY),
];
