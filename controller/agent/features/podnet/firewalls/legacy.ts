// The filter table of iptables-legacy, which nftables cannot see. The kernel hands it over as one block of memory, and
// this file reads that as nftables rules. The offsets are those of linux/netfilter_ipv4/ip_tables.h, and of ip6_tables.h.

import { closeSync } from "node:fs";
import type { Family } from "@podwire/shared/ip";
import { familyCode } from "@podwire/shared/netlink/message";
import { HOOKS } from "@podwire/shared/netlink/nftables";
import { type Expression, VERDICTS } from "@podwire/shared/netlink/nftables-expressions";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { getsockopt, socket, unless } from "@podwire/shared/system/libc";
import type { Ruleset } from "./evaluate.ts";
import { HEADER, META, NETWORK_HEADER } from "./fields.ts";
import type { Packet } from "./packets.ts";

const SOCK_DGRAM = 2;
const IPT_SO_GET_INFO = 64;
const IPT_SO_GET_ENTRIES = 65;
/** In struct ipt_getinfo: where each built-in chain starts and has its policy, and the table's size. */
const INFO = { HOOK_ENTRY: 36, UNDERFLOW: 56, SIZE: 80, BYTES: 84 };
/** In struct ipt_get_entries. */
const ENTRIES = { SIZE: 32, TABLE: 40 };
/** In struct xt_entry_match, and xt_entry_target. */
const EXTENSION = { NAME: 2, REVISION: 31, DATA: 32 };
const STANDARD_VERDICTS = new Map([
  [-1, VERDICTS.drop],
  [-2, VERDICTS.accept],
  [-5, VERDICTS.return],
]);
const INVERTS = { iif: 0x1, oif: 0x2, source: 0x8, destination: 0x10, protocol: 0x40 };
const IFNAMSIZ = 16;
const IPT_F_FRAG = 0x1;
const LAYOUTS = {
  4: { level: 0, names: "ip", addressBytes: 4, flags: 82, goto: 0x2, targetOffset: 88, entryBytes: 112 },
  6: { level: 41, names: "ip6", addressBytes: 16, flags: 131, goto: 0x4, targetOffset: 140, entryBytes: 168 },
};

export interface LegacyTable extends Ruleset {
  chainAt(hook: Packet["hook"]): { name: string; dropsByPolicy: boolean };
}

/** Undefined where there is no such table. A chain is named by the offset of its first rule. */
export function readLegacyTable(family: Family): LegacyTable | undefined {
  const { level, names, targetOffset } = LAYOUTS[family];
  // Check that the table exists first, since asking for it would create it.
  const tables = unless(["EACCES"], () => readIfPresent(`/proc/net/${names}_tables_names`));
  if (!tables?.split("\n").includes("filter")) return undefined;
  const { info, table } = readTable(family, level);
  const offsetIn = (field: number, hook: Packet["hook"]): number => info.readUInt32LE(field + 4 * HOOKS[hook]);
  const policies = (["input", "forward", "output"] as const).map((hook) => offsetIn(INFO.UNDERFLOW, hook));
  const targetOf = (at: number): Buffer => table.subarray(at + table.readUInt16LE(at + targetOffset));

  return {
    chainAt: (hook) => ({
      name: String(offsetIn(INFO.HOOK_ENTRY, hook)),
      dropsByPolicy:
        STANDARD_VERDICTS.get(targetOf(offsetIn(INFO.UNDERFLOW, hook)).readInt32LE(EXTENSION.DATA)) === VERDICTS.drop,
    }),
    rulesOf(chain) {
      const rules: Expression[][] = [];
      // A built-in chain ends at its policy, and another at the head of the next, whose target is ERROR.
      for (let at = Number(chain); !policies.includes(at) && nameOf(targetOf(at)) !== "ERROR"; ) {
        const entry = table.subarray(at, at + table.readUInt16LE(at + targetOffset + 2));
        at += entry.length;
        rules.push([...headerTests(entry, family), ...extensions(entry, family, at)]);
      }
      return rules;
    },
    lookUp: () => undefined,
  };
}

function readTable(family: Family, level: number): { info: Buffer; table: Buffer } {
  const fd = socket(familyCode(family), SOCK_DGRAM, 0);
  try {
    const info = Buffer.alloc(INFO.BYTES);
    info.write("filter");
    getsockopt(fd, level, IPT_SO_GET_INFO, info);
    const size = info.readUInt32LE(INFO.SIZE);
    const entries = Buffer.alloc(ENTRIES.TABLE + size);
    entries.write("filter");
    entries.writeUInt32LE(size, ENTRIES.SIZE);
    getsockopt(fd, level, IPT_SO_GET_ENTRIES, entries);
    return { info, table: entries.subarray(ENTRIES.TABLE) };
  } finally {
    closeSync(fd);
  }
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
function extensions(entry: Buffer, family: Family, next: number): Expression[] {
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
  return [...expressions, { kind: "immediate", dreg: 0, data: { code, chain: String(verdict) } }];
}

const nameOf = (extension: Buffer): string =>
  extension.toString("latin1", EXTENSION.NAME, EXTENSION.REVISION).replace(/\0.*/s, "");
