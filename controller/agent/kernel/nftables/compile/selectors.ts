// What a rule can read of a packet. To teach the compiler another field, add a line to `SELECTORS`.
import type { Expression } from "@podwire/shared/netlink/nftables-expressions";
import { type Datatype, integer, TYPES } from "./datatypes.ts";

export interface Selector {
  type: Datatype;
  /** The expression that loads it, less the register. */
  load: Expression;
  /** What must be true of a packet for it to have the field: the value of each of these selectors. */
  needs?: Record<string, string>;
  isWritable?: boolean;
}

const LINK_HEADER = 0;
const NETWORK_HEADER = 1;
const TRANSPORT_HEADER = 2;
const TYPE_INTEGER = 4;
const NFT_FIB_RESULT = { OIF: 1, ADDRTYPE: 3 };
const NFTA_FIB_F = { SADDR: 0x1, DADDR: 0x2, IIF: 0x8, PRESENT: 0x20 };
const IPV4 = { "meta nfproto": "ipv4" };
const IPV6 = { "meta nfproto": "ipv6" };

const meta = (key: number, type: Datatype): Selector => ({ type, load: { kind: "meta", key } });
const ct = (key: number, type: Datatype): Selector => ({ type, load: { kind: "ct", key } });
const fib = (flags: number, result: number, type: Datatype): Selector => ({
  type,
  load: { kind: "fib", flags, result },
});
const writable = (selector: Selector): Selector => ({ ...selector, isWritable: true });

function payload(base: number, offset: number, type: Datatype, needs: Record<string, string> = {}): Selector {
  return { type, load: { kind: "payload", base, offset, len: type.bytes }, needs };
}

function ports(header: string): Record<string, Selector> {
  const needs: Record<string, string> = header === "th" ? {} : { "meta l4proto": header };
  return {
    [`${header} sport`]: payload(TRANSPORT_HEADER, 0, TYPES.inet_service, needs),
    [`${header} dport`]: payload(TRANSPORT_HEADER, 2, TYPES.inet_service, needs),
  };
}

export const SELECTORS: Record<string, Selector> = {
  "meta priority": writable(meta(2, TYPES.classid)),
  "meta mark": writable(meta(3, TYPES.mark)),
  iif: meta(4, TYPES.iface_index),
  oif: meta(5, TYPES.iface_index),
  iifname: meta(6, TYPES.ifname),
  oifname: meta(7, TYPES.ifname),
  "meta nfproto": meta(15, TYPES.nf_proto),
  "meta l4proto": meta(16, TYPES.inet_proto),
  "meta pkttype": writable(meta(19, TYPES.pkt_type)),
  iifgroup: meta(21, TYPES.devgroup),
  oifgroup: meta(22, TYPES.devgroup),
  "ct state": ct(0, TYPES.ct_state),
  "ct direction": ct(1, TYPES.ct_dir),
  "ct status": ct(2, TYPES.ct_status),
  "ct mark": writable(ct(3, TYPES.mark)),
  "ether daddr": writable(payload(LINK_HEADER, 0, TYPES.ether_addr)),
  "ip saddr": payload(NETWORK_HEADER, 12, TYPES.ipv4_addr, IPV4),
  "ip daddr": payload(NETWORK_HEADER, 16, TYPES.ipv4_addr, IPV4),
  "ip6 saddr": payload(NETWORK_HEADER, 8, TYPES.ipv6_addr, IPV6),
  "ip6 daddr": payload(NETWORK_HEADER, 24, TYPES.ipv6_addr, IPV6),
  "icmpv6 type": payload(TRANSPORT_HEADER, 0, TYPES.icmpv6_type, { ...IPV6, "meta l4proto": "icmpv6" }),
  ...ports("th"),
  ...ports("tcp"),
  ...ports("udp"),
  ...ports("sctp"),
  "fib saddr type": fib(NFTA_FIB_F.SADDR, NFT_FIB_RESULT.ADDRTYPE, TYPES.fib_addrtype),
  "fib daddr type": fib(NFTA_FIB_F.DADDR, NFT_FIB_RESULT.ADDRTYPE, TYPES.fib_addrtype),
  "fib saddr . iif oif": fib(
    NFTA_FIB_F.SADDR | NFTA_FIB_F.IIF | NFTA_FIB_F.PRESENT,
    NFT_FIB_RESULT.OIF,
    integer("boolean", 40, 4, "host", { missing: 0, exists: 1 }),
  ),
};

/** `@th,OFFSET,LENGTH`, in bits that make up to four whole bytes. */
export function rawSelector(word: string): Selector | undefined {
  const [, offset, length] = /^@th,(\d+),(8|16|24|32)$/.exec(word) ?? [];
  if (!length || Number(offset) % 8 !== 0) return undefined;
  return payload(TRANSPORT_HEADER, Number(offset) / 8, integer("integer", TYPE_INTEGER, Number(length) / 8, "network"));
}
