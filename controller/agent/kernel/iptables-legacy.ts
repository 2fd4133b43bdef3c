// A table of iptables-legacy, which nftables cannot see. The kernel hands it over, and takes it back, as one block of
// memory. The offsets are those of linux/netfilter_ipv4/ip_tables.h, and of ip6_tables.h.

import { closeSync } from "node:fs";
import type { Family } from "@podwire/shared/ip";
import { familyCode } from "@podwire/shared/netlink/message";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { getsockopt, pointerTo, setsockopt, socket, unless } from "@podwire/shared/system/libc";

const SOCK_DGRAM = 2;
const IPT_SO = { GET_INFO: 64, GET_ENTRIES: 65, SET_REPLACE: 64, SET_ADD_COUNTERS: 65 };
/** In struct ipt_getinfo: where each built-in chain starts and has its policy, and the table's size. */
const INFO = { VALID_HOOKS: 32, HOOK_ENTRY: 36, UNDERFLOW: 56, SIZE: 80, BYTES: 84 };
/** In struct ipt_get_entries, and in xt_counters_info. */
const LISTING = { SIZE: 32, BYTES: 40 };
/** In struct ipt_replace. */
const REPLACE = { ENTRIES: 36, SIZE: 40, HOOK_ENTRY: 44, UNDERFLOW: 64, OLD_ENTRIES: 84, COUNTERS: 88, BYTES: 96 };
const COUNTER_BYTES = 16;
const HOOK_NAMES = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
/** In struct xt_entry_match, and xt_entry_target. */
export const EXTENSION = { NAME: 2, REVISION: 31, DATA: 32 };
export const LAYOUTS = {
  4: { level: 0, names: "ip", addressBytes: 4, flags: 82, goto: 0x2, targetOffset: 88, entryBytes: 112 },
  6: { level: 41, names: "ip6", addressBytes: 16, flags: 131, goto: 0x4, targetOffset: 140, entryBytes: 168 },
};

export interface Entry {
  /** Its offset in the table, by which rules jump to it. */
  at: number;
  bytes: Buffer;
  target: Buffer;
}

export interface LegacyChain {
  rules: Entry[];
  /** What ends it: a built-in chain's policy, or a return. */
  end: Entry;
  /** The entry that holds the name of a chain that is not built in. */
  head?: Entry;
}

export interface LegacyTable {
  family: Family;
  info: Buffer;
  entries: Entry[];
  chains: Map<string, LegacyChain>;
}

/** Undefined where there is no such table. */
export function readLegacyTable(family: Family, name: string): LegacyTable | undefined {
  const { level, names, targetOffset } = LAYOUTS[family];
  // Check that the table exists first, since asking for it would create it.
  const tables = unless(["EACCES"], () => readIfPresent(`/proc/net/${names}_tables_names`));
  if (!tables?.split("\n").includes(name)) return undefined;
  const info = Buffer.alloc(INFO.BYTES);
  info.write(name);
  const table = withSocket(family, (fd) => {
    getsockopt(fd, level, IPT_SO.GET_INFO, info);
    const size = info.readUInt32LE(INFO.SIZE);
    const listing = Buffer.concat([headerOf(info, LISTING.BYTES), Buffer.alloc(size)]);
    listing.writeUInt32LE(size, LISTING.SIZE);
    getsockopt(fd, level, IPT_SO.GET_ENTRIES, listing);
    return listing.subarray(LISTING.BYTES);
  });
  const entries: Entry[] = [];
  for (let at = 0; at < table.length; at += table.readUInt16LE(at + targetOffset + 2)) {
    const bytes = table.subarray(at, at + table.readUInt16LE(at + targetOffset + 2));
    entries.push({ at, bytes, target: bytes.subarray(bytes.readUInt16LE(targetOffset)) });
  }
  return { family, info, entries, chains: chainsOf(info, entries) };
}

function chainsOf(info: Buffer, entries: Entry[]): LegacyTable["chains"] {
  const builtIn = new Map(
    hooksOf(info).map((hook) => [info.readUInt32LE(INFO.HOOK_ENTRY + 4 * hook), HOOK_NAMES[hook]]),
  );
  const chains: LegacyTable["chains"] = new Map();
  let open: { name: string; head?: Entry; rules: Entry[] } | undefined;
  for (const entry of entries) {
    const head = nameOf(entry.target) === "ERROR" ? entry : undefined;
    const name = head ? textOf(entry.target.subarray(EXTENSION.DATA)) : builtIn.get(entry.at);
    if (name !== undefined) {
      const end = open?.rules.pop();
      if (open && end) chains.set(open.name, { ...open, end });
      open = { name, head, rules: [] };
    }
    if (!head) open?.rules.push(entry);
  }
  return chains;
}

/** A rule's verdict, or the offset at which it goes on. Undefined where its target is an extension. */
export const verdictOf = ({ target }: Entry): number | undefined =>
  nameOf(target) === "" ? target.readInt32LE(EXTENSION.DATA) : undefined;

export const startOf = ({ rules, end }: LegacyChain): number => (rules[0] ?? end).at;

export const nameOf = (extension: Buffer): string => textOf(extension.subarray(EXTENSION.NAME, EXTENSION.REVISION));

/**
 * Deletes chains, and the rules that lead to them. The caller holds xtables' lock if it can. It fails with EAGAIN if
 * the table has changed in length since it was read.
 */
export function deleteLegacyChains({ family, info, entries, chains }: LegacyTable, names: string[]): void {
  const doomed = names.flatMap((name) => chains.get(name) ?? []);
  const starts = new Set<unknown>(doomed.map(startOf));
  const inside = new Set(doomed.flatMap(({ head, rules, end }) => [head, ...rules, end]));
  const kept = new Set(entries.filter((entry) => !inside.has(entry) && !starts.has(verdictOf(entry))));
  // What pointed at a deleted rule points at the one after it.
  const moved = new Map<number, number>();
  let size = 0;
  for (const entry of entries) {
    moved.set(entry.at, size);
    if (kept.has(entry)) size += entry.bytes.length;
  }
  for (const entry of kept) {
    const to = moved.get(verdictOf(entry) ?? -1);
    if (to !== undefined) entry.target.writeInt32LE(to, EXTENSION.DATA);
  }

  const oldCounters = Buffer.from(new ArrayBuffer(COUNTER_BYTES * entries.length));
  const header = headerOf(info, REPLACE.BYTES);
  header.writeUInt32LE(info.readUInt32LE(INFO.VALID_HOOKS), INFO.VALID_HOOKS);
  header.writeUInt32LE(kept.size, REPLACE.ENTRIES);
  header.writeUInt32LE(size, REPLACE.SIZE);
  header.writeUInt32LE(entries.length, REPLACE.OLD_ENTRIES);
  header.writeBigUInt64LE(pointerTo(oldCounters), REPLACE.COUNTERS);
  for (const hook of hooksOf(info)) {
    for (const field of ["HOOK_ENTRY", "UNDERFLOW"] as const) {
      header.writeUInt32LE(moved.get(info.readUInt32LE(INFO[field] + 4 * hook)) ?? 0, REPLACE[field] + 4 * hook);
    }
  }
  const { level } = LAYOUTS[family];
  withSocket(family, (fd) => {
    setsockopt(fd, level, IPT_SO.SET_REPLACE, Buffer.concat([header, ...Array.from(kept, ({ bytes }) => bytes)]));
    // The new table counts from zero.
    const counters = entries.flatMap((entry, i) =>
      kept.has(entry) ? [oldCounters.subarray(COUNTER_BYTES * i, COUNTER_BYTES * (i + 1))] : [],
    );
    const addition = Buffer.concat([headerOf(info, LISTING.BYTES), ...counters]);
    addition.writeUInt32LE(kept.size, LISTING.SIZE);
    setsockopt(fd, level, IPT_SO.SET_ADD_COUNTERS, addition);
  });
}

const hooksOf = (info: Buffer): number[] =>
  [...HOOK_NAMES.keys()].filter((hook) => info.readUInt32LE(INFO.VALID_HOOKS) & (1 << hook));

/** A structure that starts with the table's name. */
const headerOf = (info: Buffer, bytes: number): Buffer => Buffer.concat([info.subarray(0, INFO.VALID_HOOKS)], bytes);

const textOf = (bytes: Buffer): string => bytes.toString("latin1").replace(/\0.*/s, "");

function withSocket<T>(family: Family, action: (fd: number) => T): T {
  const fd = socket(familyCode(family), SOCK_DGRAM, 0);
  try {
    return action(fd);
  } finally {
    closeSync(fd);
  }
}
