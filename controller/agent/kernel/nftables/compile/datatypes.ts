// nft's data types, and how their values are written. The ids are those of nftables' include/datatype.h.
import { Address, type Family, Mac } from "@podwire/shared/ip";
import { NFPROTO } from "@podwire/shared/netlink/nftables";
import { type Hex, VERDICTS, type Verdict } from "@podwire/shared/netlink/nftables-expressions";

export interface Datatype {
  name: string;
  id: number;
  bytes: number;
  /** How a register holds a value. A string counts as the host's, but is never reversed. */
  order: "host" | "network" | "string";
  /** Whether a bare value matches by any of its bits, as in `ct state established,related`. */
  isBitmask?: boolean;
  /** Gives the value with its most significant byte first. */
  parse(text: string): Hex | undefined;
}

type Symbols = Record<string, number>;

export const lookUp = <T>(table: Record<string, T>, word: string): T | undefined =>
  Object.hasOwn(table, word) ? table[word] : undefined;

export const hexOf = (value: number | bigint, bytes: number): Hex => value.toString(16).padStart(2 * bytes, "0");
export const numberOf = (value: Hex): bigint => BigInt(`0x${value}`);
export const allOnes = (bytes: number): bigint => (1n << BigInt(8 * bytes)) - 1n;

export function integer(
  name: string,
  id: number,
  bytes: number,
  order: Datatype["order"],
  symbols: Symbols = {},
): Datatype {
  function parse(text: string): Hex | undefined {
    // nft would read a leading zero as octal.
    const value = /^(0|[1-9]\d*|0x[\da-f]+)$/.test(text) ? Number(text) : lookUp(symbols, text);
    return value !== undefined && value < 2 ** (8 * bytes) ? hexOf(value, bytes) : undefined;
  }
  return { name, id, bytes, order, parse };
}

function address(family: Family, id: number, bytes: number): Datatype {
  function parse(text: string): Hex | undefined {
    const value = Address.tryParse(text);
    return value?.family === family && !value.zone ? hexOf(value.toBigInt(), bytes) : undefined;
  }
  return { name: `ipv${family}_addr`, id, bytes, order: "network", parse };
}

function parseClassid(text: string): Hex | undefined {
  const [, major, minor] = /^([\da-f]{1,4}):([\da-f]{1,4})$/.exec(text === "none" ? "0:0" : text) ?? [];
  return major && minor && major.padStart(4, "0") + minor.padStart(4, "0");
}

const parseMac = (text: string): Hex | undefined => Mac.tryParse(text)?.toString().replaceAll(":", "");

function parseIfname(text: string): Hex | undefined {
  return /^"[\w.-]{1,15}"$/.test(text) ? Buffer.from(text.slice(1, -1)).toString("hex").padEnd(32, "0") : undefined;
}

const ICMPV6_TYPES = {
  "echo-request": 128,
  "echo-reply": 129,
  "nd-router-solicit": 133,
  "nd-router-advert": 134,
  "nd-neighbor-solicit": 135,
  "nd-neighbor-advert": 136,
  "mld2-listener-report": 143,
};
const CT_STATES = { invalid: 1, established: 2, related: 4, new: 8, untracked: 64 };
const CT_STATUSES = { expected: 1, "seen-reply": 2, assured: 4, confirmed: 8, snat: 16, dnat: 32 };
const ADDRESS_TYPES = { unicast: 1, local: 2, broadcast: 3, anycast: 4, multicast: 5 };

export const TYPES = {
  nf_proto: integer("nf_proto", 2, 1, "host", { ipv4: NFPROTO.ip, ipv6: NFPROTO.ip6 }),
  ipv4_addr: address(4, 7, 4),
  ipv6_addr: address(6, 8, 16),
  ether_addr: { name: "ether_addr", id: 9, bytes: 6, order: "network", parse: parseMac },
  inet_proto: integer("inet_proto", 12, 1, "host", {
    icmp: 1,
    tcp: 6,
    udp: 17,
    "ipv6-icmp": 58,
    icmpv6: 58,
    sctp: 132,
  }),
  inet_service: integer("inet_service", 13, 2, "network"),
  mark: integer("mark", 19, 4, "host"),
  // Only loopback has the same index in every namespace.
  iface_index: integer("iface_index", 20, 4, "host", { lo: 1, '"lo"': 1 }),
  classid: { name: "classid", id: 23, bytes: 4, order: "host", parse: parseClassid },
  ct_state: { ...integer("ct_state", 26, 4, "host", CT_STATES), isBitmask: true },
  ct_dir: integer("ct_dir", 27, 1, "host", { original: 0, reply: 1 }),
  ct_status: { ...integer("ct_status", 28, 4, "host", CT_STATUSES), isBitmask: true },
  icmpv6_type: integer("icmpv6_type", 29, 1, "network", ICMPV6_TYPES),
  pkt_type: integer("pkt_type", 31, 1, "host", { host: 0, broadcast: 1, multicast: 2, other: 3 }),
  devgroup: integer("devgroup", 35, 4, "host"),
  fib_addrtype: integer("fib_addrtype", 38, 4, "host", ADDRESS_TYPES),
  ifname: { name: "ifname", id: 41, bytes: 16, order: "string", parse: parseIfname },
} satisfies Record<string, Datatype>;

export function parseValue(type: Datatype, text: string): Hex {
  const value = type.parse(text);
  if (value === undefined) throw new Error(`'${text}' is not a value of type ${type.name}`);
  return value;
}

/** Whether the text is a prefix or a range. Symbols and names have hyphens too. */
export const isInterval = (type: Datatype, text: string): boolean => /[/-]/.test(text) && !type.parse(text);

/** The first and last values of a prefix, a range or a single value. */
export function parseInterval(type: Datatype, text: string): [Hex, Hex] {
  const [, start, separator, end = ""] = (isInterval(type, text) && /^([^/-]+)([/-])([^/-]+)$/.exec(text)) || [];
  const first = parseValue(type, start ?? text);
  if (!separator) return [first, first];
  if (separator === "-") {
    const last = parseValue(type, end);
    if (last < first) throw new Error(`the range ${text} ends before it starts`);
    return [first, last];
  }
  const hostBits = allOnes(type.bytes) >> BigInt(/^\d+$/.test(end) ? end : 0);
  if (!/^\d+$/.test(end) || Number(end) > 8 * type.bytes || numberOf(first) & hostBits) {
    throw new Error(`${text} is not a prefix`);
  }
  return [first, hexOf(numberOf(first) | hostBits, type.bytes)];
}

/** Whether a value's bytes must be reversed before the kernel can compare it by size. */
export const isLittleEndian = ({ order, bytes }: Datatype): boolean => order === "host" && bytes > 1;

/** A value as a register holds it. */
export function inRegister(type: Datatype, value: Hex): Hex {
  if (!isLittleEndian(type)) return value;
  let reversed = "";
  for (let at = value.length; at > 0; at -= 2) reversed += value.slice(at - 2, at);
  return reversed;
}

/** Each part of a concatenation fills whole registers of four bytes. */
export const paddedBytes = ({ bytes }: Datatype): number => (bytes + 3) & ~3;

export function parseVerdict(text: string): Verdict {
  const [word = "", chain, ...rest] = text.split(" ");
  const code = lookUp(VERDICTS, word);
  if (code === undefined || rest.length > 0 || Boolean(chain) !== (word === "jump" || word === "goto")) {
    throw new Error(`'${text}' is not a verdict`);
  }
  return { code, chain };
}
