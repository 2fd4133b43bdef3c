// How the kernel's table differs from the wanted one: chain by chain, rule by rule and element by element.
import { isDeepStrictEqual } from "node:util";
import {
  type Element,
  listChains,
  listSets,
  listTableRules,
  NFT_SET,
  NFT_SET_ELEM_INTERVAL_END,
  type Rule,
  type SetDeclaration,
  type TableRef,
  tableRef,
  tableState,
} from "@podwire/shared/netlink/nftables";
import { type Expression, fingerprintOf } from "@podwire/shared/netlink/nftables-expressions";
import type { NftablesSocket } from "@podwire/shared/netlink/nftables-socket";
import { giveWay } from "../../../runtime/time-slice.ts";
import type { CompiledRule } from "./compile/rules.ts";
import { type CompiledSet, compileElement, entriesOf, isDynamic } from "./compile/sets.ts";
import type { CompiledTable } from "./compile/table.ts";
import { hasTypeofNote } from "./compile/userdata.ts";

/** "redeclared": it has another hook, policy or type. "changed": it has other rules or elements. */
export type State = "missing" | "stale" | "redeclared" | "changed";

export interface ElementDrift {
  missing: string[];
  stale: Element[];
}

/**
 * How the kernel's table differs from the wanted one. Where the table is not active, all that is wanted counts as
 * missing.
 */
export interface Drift {
  table: "active" | "dormant" | "missing";
  chains: Map<string, State>;
  sets: Map<string, State>;
  /** The element differences of each changed set, by its name. */
  elements: Map<string, ElementDrift>;
  /** The sets that the kernel's rules look in. */
  setsInUse: Set<string>;
}

export const isIntact = ({ table, chains, sets }: Drift): boolean =>
  table === "active" && chains.size + sets.size === 0;

export function allMissing({ chains, sets }: CompiledTable, table: "dormant" | "missing"): Drift {
  const missing = (objects: { name: string }[]) => new Map<string, State>(objects.map(({ name }) => [name, "missing"]));
  return { table, chains: missing(chains), sets: missing(sets), elements: new Map(), setsInUse: new Set() };
}

export async function findDrift(socket: NftablesSocket, wanted: CompiledTable): Promise<Drift> {
  const { netlink } = socket;
  const ref = tableRef(wanted.name);
  const table = tableState(netlink, ref);
  if (table !== "active") return allMissing(wanted, table);
  const chains = listChains(netlink, ref.family, (chain) => chain.table === ref.table);
  const rules = listTableRules(netlink, ref, (rule) => rule);
  const { named = [], anonymous = [] } = Object.groupBy(listSets(netlink, ref), ({ flags }) =>
    flags & NFT_SET.ANONYMOUS ? "anonymous" : "named",
  );
  const literals = new Map<unknown, string>();
  for (const { name } of anonymous) {
    const elements: Element[] = [];
    await socket.forEachElement(ref, name, (element) => elements.push(element));
    literals.set(name, literalOf(elements));
  }

  const rulesByChain = Map.groupBy(rules, ({ chain }) => chain);
  const elements = new Map<string, ElementDrift>();
  return {
    table,
    chains: await compare(wanted.chains, chains, (chain, found) => {
      if (found.dropsByPolicy || !isDeepStrictEqual(chain.hook, found.hook)) return "redeclared";
      const held = rulesByChain.get(chain.name)?.map((rule) => ruleFingerprint(rule, ({ set }) => literals.get(set)));
      return isDeepStrictEqual(held ?? [], chain.rules.map(wantedFingerprint)) ? undefined : "changed";
    }),
    sets: await compare(wanted.sets, named, async (set, found) => {
      if (!isDeclaredAs(found, set)) return "redeclared";
      if (isDynamic(set)) return undefined;
      let drift = await compareElements(socket, ref, set);
      // A listing can skip elements while the kernel resizes the set, as it does for a while after a large change.
      if (drift.missing.length > 0) drift = await compareElements(socket, ref, set);
      if (drift.missing.length + drift.stale.length === 0) return undefined;
      elements.set(set.name, drift);
      return "changed";
    }),
    elements,
    setsInUse: new Set(rules.flatMap(({ expressions }) => expressions.flatMap(({ set }) => (set ? String(set) : [])))),
  };
}

async function compare<Wanted extends { name: string }, Found extends { name: string }>(
  wanted: Wanted[],
  found: Found[],
  stateOf: (wanted: Wanted, found: Found) => State | undefined | Promise<State | undefined>,
): Promise<Map<string, State>> {
  const states = new Map<string, State>(found.map(({ name }) => [name, "stale"]));
  for (const object of wanted) {
    const counterpart = found.find(({ name }) => name === object.name);
    const state = counterpart ? await stateOf(object, counterpart) : "missing";
    if (state) states.set(object.name, state);
    else states.delete(object.name);
  }
  return states;
}

function isDeclaredAs(found: SetDeclaration, wanted: SetDeclaration): boolean {
  const fields = ["flags", "keyType", "keyLength", "dataType", "dataLength", "size"] as const;
  return fields.every((field) => found[field] === wanted[field]) && !hasTypeofNote(found.userdata);
}

/**
 * A text by which rules are compared. An anonymous set counts by what `literalIn` says it holds, since the kernel
 * chooses its name.
 */
function ruleFingerprint(rule: Omit<Rule, "chain">, literalIn: (lookup: Expression) => string | undefined): string {
  const expressions = rule.expressions.map((each) => fingerprintOf({ ...each, set: literalIn(each) ?? each.set }));
  return expressions.join() + rule.userdata;
}

function wantedFingerprint(rule: CompiledRule): string {
  return ruleFingerprint(rule, ({ setId }) => {
    const set = rule.anonymousSets.find(({ id }) => id === setId);
    return set && literalOf([...entriesOf(set)].flat());
  });
}

const literalOf = (elements: Element[]): string =>
  `{${elements
    .filter((element) => !isLeadingEnd(element))
    .map(elementFingerprint)
    .sort()}}`;

function elementFingerprint({ key, keyEnd = key, data = "", flags }: Element): string {
  if (flags === 0 && keyEnd === key && data === "") return key;
  const value = typeof data === "string" ? data : JSON.stringify(data);
  return [flags, key, keyEnd === key ? "" : keyEnd, value].join();
}

/** Whether this is the end at zero with which nft starts a set of intervals. It changes no look-up. */
const isLeadingEnd = ({ key, flags }: Element): boolean => flags === NFT_SET_ELEM_INTERVAL_END && /^0+$/.test(key);

async function compareElements(socket: NftablesSocket, ref: TableRef, set: CompiledSet): Promise<ElementDrift> {
  /** The text of each wanted element, until it has been seen. */
  const unseen = new Map<string, string | undefined>();
  for (const [index, text] of set.elements.entries()) {
    if (index % 1024 === 1023) await giveWay();
    for (const element of compileElement(set, text)) unseen.set(elementFingerprint(element), text);
  }
  const stale: Element[] = [];
  await socket.forEachElement(ref, set.name, (element) => {
    const fingerprint = elementFingerprint(element);
    if (unseen.has(fingerprint)) unseen.set(fingerprint, undefined);
    else if (!isLeadingEnd(element)) stale.push(element);
  });
  return { missing: [...unseen.values().filter((text) => text !== undefined)], stale };
}
