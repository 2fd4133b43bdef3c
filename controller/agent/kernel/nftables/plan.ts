// The commands that bring a table to its wanted state. Whatever is right stays in place, with its counters: a base
// chain that is made anew changes its turn among those of equal priority, and a packet could pass between the two.
import {
  addChain,
  addSet,
  addTable,
  appendRule,
  type Command,
  changeElements,
  deleteChain,
  deleteSet,
  deleteTable,
  flushChain,
  flushSet,
} from "@podwire/shared/netlink/nftables-commands";
import { difference } from "../../../api/difference.ts";
import { type CompiledSet, compileSet, entriesOf, hasEndElements } from "./compile/sets.ts";
import type { Table } from "./compile/source.ts";
import type { CompiledChain, CompiledTable } from "./compile/table.ts";
import { allMissing, type Drift, type ElementDrift, type State } from "./drift.ts";

export interface Plan {
  /** Commands that affect no packet, such as filling a set that no rule looks in. It may take several transactions. */
  preparation: Command[];
  /** The rest, which must be one transaction. */
  cutover: Command[];
}

/** The commands that delete a table. They succeed whether or not the table exists. */
export const removalOf = (table: string): Command[] => [addTable(table), deleteTable(table)];

/** Makes the table from nothing, in place of any that has its name. */
export function replacementOf(table: CompiledTable): Command[] {
  const { preparation, cutover } = planRepair(table, allMissing(table, "missing"));
  return [...removalOf(table.name), ...preparation, ...cutover];
}

export function planRepair({ name: table, chains, sets }: CompiledTable, drift: Drift): Plan {
  const named = (states: Map<string, State>, ...wanted: State[]): string[] =>
    [...states].flatMap(([name, state]) => (wanted.includes(state) ? name : []));
  const chainsThatAre = (...states: State[]) =>
    chains.filter(({ name }) => named(drift.chains, ...states).includes(name));
  const create = (set: CompiledSet): Command[] => [
    addSet(table, set),
    ...changeElements("add", table, set, entriesOf(set)),
  ];
  const declare = ({ name, hook }: CompiledChain): Command => addChain(table, name, hook);

  const { idle = [], inUse = [] } = Object.groupBy(
    sets.filter(({ name }) => drift.sets.has(name)),
    ({ name }) => (drift.setsInUse.has(name) ? "inUse" : "idle"),
  );
  const redeclared = inUse.filter(({ name }) => drift.sets.get(name) === "redeclared");
  // A set can be deleted only once no rule looks in it.
  const usesRedeclared = ({ rules }: CompiledChain): boolean =>
    rules.some(({ expressions }) => expressions.some(({ set }) => redeclared.some(({ name }) => name === set)));
  const rewritten = chains.filter((chain) => drift.chains.has(chain.name) || usesRedeclared(chain));
  const flushed = [...rewritten.map(({ name }) => name), ...named(drift.chains, "stale")];

  const preparation = [
    ...(drift.table === "dormant" ? [deleteTable(table)] : []),
    ...(drift.table === "active" ? [] : [addTable(table)]),
    ...chainsThatAre("missing").flatMap((chain) => (chain.hook ? [] : declare(chain))),
    ...idle.flatMap((set) => [
      ...(drift.sets.get(set.name) === "missing" ? [] : [deleteSet(table, set.name)]),
      ...create(set),
    ]),
  ];
  const cutover = [
    ...flushed.flatMap((name) => (drift.chains.get(name) === "missing" ? [] : flushChain(table, name))),
    ...[...named(drift.sets, "stale"), ...redeclared.map(({ name }) => name)].map((name) => deleteSet(table, name)),
    ...inUse.flatMap((set) => repairElements(table, set, drift.elements.get(set.name))),
    ...named(drift.chains, "stale", "redeclared").map((name) => deleteChain(table, name)),
    ...[...chainsThatAre("missing").filter(({ hook }) => hook), ...chainsThatAre("redeclared")].map(declare),
    ...redeclared.flatMap(create),
    ...rewritten.flatMap(({ name: chain, rules }) =>
      rules.flatMap((rule) => [
        ...rule.anonymousSets.flatMap(create),
        appendRule(table, { chain, ...rule }, rule.text),
      ]),
    ),
  ];
  return { preparation, cutover };
}

function repairElements(table: string, set: CompiledSet, drift: ElementDrift | undefined): Command[] {
  if (!drift) return [];
  // The kernel takes the two ends of an interval only together, and the drift may name just one.
  if (hasEndElements(set)) return [flushSet(table, set.name), ...changeElements("add", table, set, entriesOf(set))];
  const stale = drift.stale.map((element) => [element]);
  return [
    ...changeElements("delete", table, set, stale),
    ...changeElements("add", table, set, entriesOf(set, drift.missing)),
  ];
}

/** Turns one table into another by its elements alone, without reading the kernel. Undefined where more differs. */
export function planEdit(before: Table, after: Table): Command[] | undefined {
  if (skeletonOf(before) !== skeletonOf(after)) return undefined;
  return Object.entries(after.sets).flatMap(([name, { declaration, elements }]) => {
    const { gone, come } = difference(before.sets[name]?.elements ?? [], elements);
    if (gone.length + come.length === 0) return [];
    const set = compileSet(name, declaration, elements);
    return [
      ...changeElements("delete", after.name, set, entriesOf(set, gone)),
      ...changeElements("add", after.name, set, entriesOf(set, come)),
    ];
  });
}

const skeletonOf = ({ sets, chains }: Table): string =>
  JSON.stringify([Object.entries(sets).map(([name, { declaration }]) => [name, declaration]), chains]);

/** The same table with other names for its sets, which can be filled beside those in use. */
export function withStagedSets(table: CompiledTable): CompiledTable {
  const staged = new Map<unknown, string>(table.sets.map(({ name }) => [name, `${name}-staged`]));
  return {
    name: table.name,
    sets: table.sets.map((set) => ({ ...set, name: staged.get(set.name) ?? set.name })),
    chains: table.chains.map((chain) => ({
      ...chain,
      rules: chain.rules.map((rule) => ({
        ...rule,
        expressions: rule.expressions.map((each) => ({ ...each, set: staged.get(each.set) ?? each.set })),
      })),
    })),
  };
}
