// The expressions of an nftables rule, to and from netlink. Names and numbers are those of linux/netfilter/nf_tables.h.
import {
  attribute,
  type Bytes,
  cString,
  join,
  nested,
  optional,
  parseAttributes,
  parseList,
  readBe32,
  readString,
  u32,
  u64,
} from "./message.ts";

/** Bytes as hexadecimal digits, in the kernel's order. Unlike buffers, strings compare by value and can be keys. */
export type Hex = string;

export interface Verdict {
  code: number;
  chain?: string | undefined;
}

export type Data = Hex | Verdict;

export const VERDICTS = { drop: 0, accept: 1, jump: -3, goto: -4, return: -5 };

type Value = number | string | Verdict;

/** `kind` is the kernel's name for the expression, and the other keys are those of `FIELDS`. */
export interface Expression {
  kind: string;
  [field: string]: Value | undefined;
}

/** Each expression's attributes, numbered from 1. Those that a later kernel adds are not read. */
const FIELDS = new Map<string, string[]>([
  ["bitwise", ["sreg", "dreg", "len", "mask", "xor", "op"]],
  ["byteorder", ["sreg", "dreg", "op", "len", "size"]],
  ["cmp", ["sreg", "op", "data"]],
  ["counter", ["bytes", "packets"]],
  ["ct", ["dreg", "key", "direction", "sreg"]],
  ["dynset", ["set", "setId", "op", "sreg", "sregData", "timeout", "statement"]],
  ["fib", ["dreg", "result", "flags"]],
  ["fwd", ["sreg"]],
  ["immediate", ["dreg", "data"]],
  ["limit", ["rate", "unit", "burst", "type", "flags"]],
  ["log", ["group", "prefix"]],
  ["lookup", ["set", "sreg", "dreg", "setId", "flags"]],
  ["masq", ["flags", "protoMin", "protoMax"]],
  ["meta", ["dreg", "key", "sreg"]],
  ["nat", ["type", "family", "addrMin", "addrMax", "protoMin", "protoMax", "flags"]],
  ["payload", ["dreg", "base", "offset", "len", "sreg"]],
  ["range", ["sreg", "op", "from", "to"]],
  // iptables-nft's extensions.
  ["match", ["name", "revision", "info"]],
  ["target", ["name"]],
]);

export const NFTA_LIST_ELEM = 1;
export const NFTA_DATA = { VALUE: 1, VERDICT: 2 };
const NFTA_EXPR = { NAME: 1, DATA: 2 };
const NFTA_VERDICT = { CODE: 1, CHAIN: 2 };
const NF_NAT_RANGE_IMPLIED = 0x3;

export const be32 = (value: number): Bytes => u32(value).reverse();
export const hexBytes = (value: Hex): Bytes => [...Buffer.from(value, "hex")];

export function encodeData(data: Data): Bytes {
  if (typeof data === "string") return attribute(NFTA_DATA.VALUE, hexBytes(data));
  const code = attribute(NFTA_VERDICT.CODE, be32(data.code));
  return nested(NFTA_DATA.VERDICT, code, optional(NFTA_VERDICT.CHAIN, data.chain, cString));
}

export function readData(value: Buffer | undefined): Data | undefined {
  if (!value) return undefined;
  const attributes = parseAttributes(value);
  if (!attributes.has(NFTA_DATA.VERDICT)) return attributes.get(NFTA_DATA.VALUE)?.toString("hex");
  const verdict = parseAttributes(attributes.get(NFTA_DATA.VERDICT));
  const code = (readBe32(verdict.get(NFTA_VERDICT.CODE)) ?? 0) | 0;
  return { code, chain: readString(verdict.get(NFTA_VERDICT.CHAIN)) };
}

const isData = (field: string): boolean => ["data", "mask", "xor", "from", "to"].includes(field);

const isWide = (field: string): boolean => ["bytes", "packets", "rate", "unit", "timeout"].includes(field);

export const encodeExpression = (expression: Expression): Bytes => nested(NFTA_LIST_ELEM, bodyOf(expression));

/** An expression as the value of a field `statement`, such as the limit that each element of a set has. */
export const statementOf = (expression: Expression): Hex => Buffer.from(bodyOf(expression)).toString("hex");

function bodyOf(expression: Expression): Bytes {
  const fields = (FIELDS.get(expression.kind) ?? []).map((field, index) => {
    const value = expression[field];
    if (value === undefined) return [];
    if (typeof value === "number" && isWide(field)) return attribute(index + 1, u64(value).reverse());
    if (typeof value === "string" && field === "statement") return nested(index + 1, hexBytes(value));
    if (typeof value === "number") return attribute(index + 1, be32(value).slice(field === "group" ? 2 : 0));
    if (typeof value === "string" && !isData(field)) return attribute(index + 1, cString(value));
    return nested(index + 1, encodeData(value));
  });
  const name = attribute(NFTA_EXPR.NAME, cString(expression.kind));
  return join(name, nested(NFTA_EXPR.DATA, join(...fields)));
}

export const readExpressions = (list: Buffer | undefined): Expression[] => parseList(list).map(readExpression);

function readExpression(item: Buffer): Expression {
  const attributes = parseAttributes(item);
  const expression: Expression = { kind: readString(attributes.get(NFTA_EXPR.NAME)) ?? "" };
  const values = parseAttributes(attributes.get(NFTA_EXPR.DATA));
  for (const [index, field] of (FIELDS.get(expression.kind) ?? []).entries()) {
    const value = values.get(index + 1);
    if (value) expression[field] = readField(field, value);
  }
  return expression;
}

function readField(field: string, value: Buffer): Value | undefined {
  if (isData(field)) return readData(value);
  if (field === "set" || field === "name" || field === "prefix") return readString(value);
  if (field === "group") return readBe32(Buffer.concat([Buffer.alloc(2), value]));
  if (field === "info") return value.toString("hex");
  if (field === "direction") return value[0];
  if (field === "statement") return statementOf(readExpression(value));
  if (!isWide(field)) return readBe32(value);
  return (readBe32(value) ?? 0) * 2 ** 32 + (readBe32(value.subarray(4)) ?? 0);
}

/**
 * What an expression does, as text that is the same before and after a trip through any kernel. A dump fills in
 * defaults, and which ones depends on the version.
 */
export function fingerprintOf(expression: Expression): string {
  const { kind } = expression;
  if (kind === "counter") return kind;
  const full: Expression = { ...expression, setId: undefined };
  full.op ??= 0;
  full.flags ??= 0;
  full.addrMax ??= full.addrMin;
  full.protoMax ??= full.protoMin;
  if (kind === "nat") full.flags = Number(full.flags) & ~NF_NAT_RANGE_IMPLIED;
  return JSON.stringify([kind, FIELDS.get(kind)?.map((field) => full[field])]);
}
