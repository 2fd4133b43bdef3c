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
import { isSame } from "../../../api/parse.ts";
import { giveWay } from "../../../runtime/time-slice.ts";
import { type CompiledSet, compileSet, entriesOf, hasEndElements } from "./compile/sets.ts";
import type { Table } from "./compile/source.ts";
import { type CompiledChain, type CompiledTable, compileTable } from "./compile/table.ts";
import { allMissing, type Drift, type ElementDrift, type State } from "./drift.ts";

/** Commands, some of which are yet to be encoded: elements come by the hundred thousand. */
export type Steps = (Command | Iterable<Command>)[];

function* commandsIn(steps: Steps): Generator<Command> {
  for (const step of steps) {
    if (Symbol.iterator in step) yield* step;
    else yield step;
  }
}

export async function encode(steps: Steps): Promise<Command[]> {
  const commands: Command[] = [];
  for (const command of commandsIn(steps)) {
    commands.push(command);
    await giveWay();
  }
  return commands;
}

export interface Plan {
  /** Commands that affect no packet, such as filling a set that no rule looks in. It may take several transactions. */
  preparation: Steps;
  /** The rest, which must be one transaction. */
  cutover: Steps;
}

/** The commands that delete a table. They succeed whether or not the table exists. */
export const removalOf = (table: string): Command[] => [addTable(table), deleteTable(table)];

/** Makes the table from nothing, in place of any that has its name. */
export function replacementOf(table: CompiledTable): Command[] {
  const { preparation, cutover } = planRepair(table, allMissing(table, "missing"));
  return [...commandsIn([...removalOf(table.name), ...preparation, ...cutover])];
}

export function planRepair({ name: table, chains, sets }: CompiledTable, drift: Drift): Plan {
  const named = (states: Map<string, State>, ...wanted: State[]): string[] =>
    [...states].flatMap(([name, state]) => (wanted.includes(state) ? name : []));
  const chainsThatAre = (...states: State[]) =>
    chains.filter(({ name }) => named(drift.chains, ...states).includes(name));
  const create = (set: CompiledSet): Steps => [addSet(table, set), changeElements("add", table, set, entriesOf(set))];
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

function repairElements(table: string, set: CompiledSet, drift: ElementDrift | undefined): Steps {
  if (!drift) return [];
  // The kernel takes the two ends of an interval only together, and the drift may name just one.
  if (hasEndElements(set)) return [flushSet(table, set.name), changeElements("add", table, set, entriesOf(set))];
  const stale = drift.stale.map((element) => [element]);
  return [
    changeElements("delete", table, set, stale),
    changeElements("add", table, set, entriesOf(set, drift.missing)),
  ];
}

/**
 * Turns one table into another without reading the kernel. Undefined where a set or a hook is declared otherwise.
 * `isReshaped` says that more than elements differ.
 */
export function planEdit(before: Table, after: Table): { steps: Steps; isReshaped: boolean } | undefined {
  const changes = Object.entries(after.sets).flatMap(([name, { declaration, elements }]) => {
    const { gone, come } = difference(before.sets[name]?.elements ?? elements, elements);
    return gone.length + come.length > 0 ? { set: compileSet(name, declaration, elements), gone, come } : [];
  });
  const edits = changes.flatMap(({ set, gone, come }) => [
    changeElements("delete", after.name, set, entriesOf(set, gone)),
    changeElements("add", after.name, set, entriesOf(set, come)),
  ]);
  if (skeletonOf(before) === skeletonOf(after)) return { steps: edits, isReshaped: false };

  const sets = statesOf(before.sets, after.sets, (was, is) => was.declaration !== is.declaration && "redeclared");
  const chains = statesOf(before.chains, after.chains, (was, is) =>
    was.hook !== is.hook ? "redeclared" : !isSame(was.rules, is.rules) && "changed",
  );
  if ([...sets.values(), ...chains.values()].includes("redeclared")) return undefined;
  const drift: Drift = { table: "active", sets, chains, elements: new Map(), setsInUse: new Set() };
  const { preparation, cutover } = planRepair(compileTable(after), drift);
  // Elements may name a chain, so they change after new chains are made, and before old ones go.
  return { steps: [...preparation, ...edits, ...cutover], isReshaped: true };
}

function statesOf<T>(
  before: Record<string, T>,
  after: Record<string, T>,
  stateOf: (was: T, is: T) => State | false,
): Map<string, State> {
  const states = new Map<string, State>();
  for (const name of new Set([...Object.keys(before), ...Object.keys(after)])) {
    const [was, is] = [before[name], after[name]];
    const state = was && is ? stateOf(was, is) : was ? "stale" : "missing";
    if (state) states.set(name, state);
  }
  return states;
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
