// The filter table of iptables-legacy, read as nftables rules.

import type { Family } from "@podwire/shared/ip";
import { type Expression, VERDICTS } from "@podwire/shared/netlink/nftables-expressions";
import { EXTENSION, LAYOUTS, nameOf, readLegacyTable, startOf, verdictOf } from "../../../kernel/iptables-legacy.ts";
import type { Ruleset } from "./evaluate.ts";
import { HEADER, META, NETWORK_HEADER } from "./fields.ts";

const STANDARD_VERDICTS = new Map<unknown, number>([
  [-1, VERDICTS.drop],
  [-2, VERDICTS.accept],
  [-5, VERDICTS.return],
]);
const INVERTS = { iif: 0x1, oif: 0x2, source: 0x8, destination: 0x10, protocol: 0x40 };
const IFNAMSIZ = 16;
const IPT_F_FRAG = 0x1;

export interface LegacyRuleset extends Ruleset {
  dropsByPolicy(chain: string): boolean;
}

/** Undefined where there is no such table. */
export function legacyRuleset(family: Family): LegacyRuleset | undefined {
  const chains = readLegacyTable(family, "filter")?.chains;
  if (!chains) return undefined;
  const byStart = new Map(Array.from(chains, ([name, chain]) => [startOf(chain), name]));
  return {
    dropsByPolicy(chain) {
      const end = chains.get(chain)?.end;
      return STANDARD_VERDICTS.get(end && verdictOf(end)) === VERDICTS.drop;
    },
    rulesOf: (chain) =>
      (chains.get(chain)?.rules ?? []).map(({ at, bytes }) => [
        ...headerTests(bytes, family),
        ...extensions(bytes, family, at + bytes.length, byStart),
      ]),
    lookUp: () => undefined,
  };
}

/** An entry starts with two addresses, their masks, two links' names, their masks, and a protocol. */
function headerTests(entry: Buffer, family: Family): Expression[] {
  const { addressBytes: len, flags } = LAYOUTS[family];
  const inverted = entry.readUInt8(flags + 1);
  function test(field: keyof typeof INVERTS, load: Expression, value: Buffer, mask: Buffer): Expression[] {
    if (mask.every((byte) => byte === 0)) return [];
    const data = Buffer.from(value.map((byte, i) => byte & (mask[i] ?? 0))).toString("hex");
    return [
      { ...load, dreg: 1 },
      { kind: "bitwise", sreg: 1, dreg: 1, len: mask.length, mask: mask.toString("hex") },
      { kind: "cmp", sreg: 1, op: inverted & INVERTS[field] ? 1 : 0, data },
    ];
  }
  const address = (i: number): Buffer => entry.subarray(i * len, (i + 1) * len);
  const link = (i: number): Buffer => entry.subarray(4 * len + i * IFNAMSIZ, 4 * len + (i + 1) * IFNAMSIZ);
  const payload = (offset: number): Expression => ({ kind: "payload", base: NETWORK_HEADER, offset, len });
  const protocol = link(4).subarray(0, 1);
  const isForFragments = family === 4 && entry.readUInt8(flags) & IPT_F_FRAG;
  return [
    ...test("source", payload(HEADER[family].source), address(0), address(2)),
    ...test("destination", payload(HEADER[family].destination), address(1), address(3)),
    ...test("iif", { kind: "meta", key: META.IIFNAME }, link(0), link(2)),
    ...test("oif", { kind: "meta", key: META.OIFNAME }, link(1), link(3)),
    ...test("protocol", { kind: "meta", key: META.L4PROTO }, protocol, Buffer.of(protocol[0] ? 0xff : 0)),
    ...(isForFragments ? [{ kind: "match", name: "fragment" }] : []),
  ];
}

/** The matches, and then the target. `next` is the offset of the following rule. */
function extensions(entry: Buffer, family: Family, next: number, byStart: Map<number, string>): Expression[] {
  const { entryBytes, targetOffset, flags, goto } = LAYOUTS[family];
  const end = entry.readUInt16LE(targetOffset);
  const expressions: Expression[] = [];
  for (let at = entryBytes; at < end; at += entry.readUInt16LE(at)) {
    const match = entry.subarray(at, at + entry.readUInt16LE(at));
    const info = match.subarray(EXTENSION.DATA).toString("hex");
    expressions.push({ kind: "match", name: nameOf(match), revision: match[EXTENSION.REVISION], info });
  }
  const target = entry.subarray(end);
  if (nameOf(target) !== "") return [...expressions, { kind: "target", name: nameOf(target) }];
  const verdict = target.readInt32LE(EXTENSION.DATA);
  if (verdict === next) return expressions;
  const leap = entry.readUInt8(flags) & goto ? VERDICTS.goto : VERDICTS.jump;
  const code = verdict >= 0 ? leap : (STANDARD_VERDICTS.get(verdict) ?? VERDICTS.accept);
  return [...expressions, { kind: "immediate", dreg: 0, data: { code, chain: byStart.get(verdict) } }];
}
