import { difference } from "../datapath/difference.ts";

/** An nftables table of the family inet, in nft's own words. Nothing in it may be text that a user wrote. */
export interface Table {
  name: string;
  /** A declaration with " : " in it is a map's, whose elements are "key : value". No element may appear twice. */
  sets: Record<string, { declaration: string; elements: string[] }>;
  /** A base chain has a hook, such as "type filter hook forward priority filter". */
  chains: Record<string, { hook?: string; rules: string[] }>;
}

/** Replaces the table in one transaction, so that no packet sees a part of it, or none. */
export function scriptFor(table: Table): string {
  const elements = Object.entries(table.sets).flatMap(([set, { elements }]) => edit("add", table, set, elements));
  return [removalOf(table.name), skeletonOf(table), ...elements].join("\n");
}

/** Succeeds whether or not the table exists. */
export function removalOf(name: string): string {
  return `table inet ${name}\ndelete table inet ${name}`;
}

/** Turns one table into another by its elements alone. Undefined where more than those differ. */
export function scriptBetween(before: Table, after: Table): string | undefined {
  if (skeletonOf(before) !== skeletonOf(after)) return undefined;
  const lines = Object.entries(after.sets).flatMap(([set, { elements }]) => {
    const old = before.sets[set]?.elements ?? [];
    const { gone, come } = difference(old, elements);
    const keys = gone.map((element) => element.replace(/ : .*/, ""));
    return [...edit("delete", after, set, keys), ...edit("add", after, set, come)];
  });
  return lines.join("\n");
}

function skeletonOf({ name, sets, chains }: Table): string {
  return [
    `table inet ${name} {`,
    ...Object.entries(sets).map(([set, { declaration }]) => {
      return `${declaration.includes(" : ") ? "map" : "set"} ${set} { ${declaration}; }`;
    }),
    ...Object.entries(chains).flatMap(([chain, { hook, rules }]) => [
      `chain ${chain} {${hook ? ` ${hook};` : ""}`,
      ...rules,
      "}",
    ]),
    "}",
  ].join("\n");
}

function edit(verb: string, { name }: Table, set: string, elements: string[]): string[] {
  return elements.length > 0 ? [`${verb} element inet ${name} ${set} {\n${elements.join(",\n")} }`] : [];
}
