// A table that several features write together. Each gives a part, and rules of one chain come in the parts' order.

import { GUARDED_POD_GROUP, POD_GROUP } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { FAMILIES } from "../../../api/pool.ts";
import type { Table } from "./compile/source.ts";

/** The base chains that parts can name. Any other name is a regular chain's. */
const HOOKS: Record<string, string | undefined> = {
  arriving: "filter hook prerouting priority raw - 10",
  prerouting: "filter hook prerouting priority raw",
  // The first NAT chain to translate a connection has it, so the two for DNAT come just after kube-proxy's.
  "nat-prerouting": "nat hook prerouting priority dstnat + 1",
  "after-dnat": "filter hook prerouting priority dstnat + 10",
  input: "filter hook input priority filter",
  forward: "filter hook forward priority filter",
  output: "filter hook output priority raw",
  "route-output": "route hook output priority mangle",
  "nat-output": "nat hook output priority -99",
  "filter-output": "filter hook output priority filter",
  "nat-postrouting": "nat hook postrouting priority srcnat",
  "late-snat": "nat hook postrouting priority srcnat + 1",
  postrouting: "filter hook postrouting priority srcnat + 10",
  departing: "filter hook postrouting priority srcnat + 20",
};

export interface TablePart {
  sets?: Table["sets"];
  chains?: Record<string, string[]>;
}

/** Merges the parts into one table. A base chain costs every packet a little, so one with no rule is left out. */
export function mergeParts(name: string, parts: TablePart[]): Table {
  const chains: Table["chains"] = {};
  for (const [chain, rules] of parts.flatMap((part) => Object.entries(part.chains ?? {}))) {
    if (rules.length === 0) continue;
    chains[chain] ??= { hook: HOOKS[chain] && `type ${HOOKS[chain]}`, rules: [] };
    chains[chain].rules.push(...rules);
  }
  return { name, sets: Object.assign({}, ...parts.map(({ sets }) => sets)), chains };
}

/** Follows `iifgroup` or `oifgroup`, and matches any pod's veth. The kernel runs a mask without a function call. */
export const PODS_GROUP = `& ${~(POD_GROUP ^ GUARDED_POD_GROUP) >>> 0} == ${POD_GROUP}`;

export const IP = { 4: "ip", 6: "ip6" } as const;

/** A rule for each family. `ip` is the protocol's name, and `v` ends the names of its sets. */
export const bothFamilies = (rule: (ip: string, v: Family) => string): string[] => FAMILIES.map((v) => rule(IP[v], v));

/** The sets NAME4 and NAME6. `type` is that of the family's addresses. */
export function setPerFamily(name: string, set: (v: Family, type: string) => Table["sets"][string]): Table["sets"] {
  return Object.fromEntries(FAMILIES.map((v) => [`${name}${v}`, set(v, `ipv${v}_addr`)]));
}

/** A set of addresses for each family. `texts` gives one family's addresses, each once. */
export function addressSets(name: string, texts: (v: Family) => string[]): Table["sets"] {
  return setPerFamily(name, (v, type) => ({ declaration: `type ${type}`, elements: texts(v) }));
}

export function rangeSets(name: string, ranges: Prefix[]): Table["sets"] {
  const merged = AddressSet.of(ranges);
  return setPerFamily(name, (v, type) => {
    return { declaration: `type ${type}; flags interval`, elements: merged.only(v).prefixes().map(String) };
  });
}

export const distinctTexts = (addresses: Address[], v: Family): string[] => [
  ...new Set(addresses.filter(({ family }) => family === v).map(String)),
];
