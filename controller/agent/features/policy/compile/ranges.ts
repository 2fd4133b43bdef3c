// Rules' ranges, cut wherever one starts or ends, since the ranges of a map may not overlap.
import { Address, type Family, Prefix, Range } from "@podwire/shared/ip";
import type { Rule } from "../../../../api/policy/rule.ts";
import { FAMILIES } from "../../../../api/pool.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";

/** The elements of a map or a set of addresses. */
export type Members = Record<Family, string[]>;

/** Where the ranges of the rule at `index` start or end. */
interface Edge {
  at: Address;
  index: number;
  opens: boolean;
}

export interface Cuts {
  rules: Rule[];
  edges: Record<Family, Edge[]>;
  /** What `mapRanges` will cost: at each edge, the number of rules that cover it. */
  overlap: number;
}

/** Undefined where the overlap would be above `limit`. */
export async function cutsOf(rules: Rule[], limit = Infinity): Promise<Cuts | undefined> {
  const edges: Cuts["edges"] = { 4: [], 6: [] };
  let ranges = 0;
  for (const [index, { addresses }] of rules.entries()) {
    for (const { first, last } of addresses?.ranges() ?? []) {
      if (++ranges > limit) return undefined;
      const after = last.next();
      edges[first.family].push(
        { at: first, index, opens: true },
        ...(after ? [{ at: after, index, opens: false }] : []),
      );
    }
    await giveWay();
  }
  let overlap = 0;
  for (const family of FAMILIES) {
    let open = 0;
    for (const { opens } of edges[family].sort((a, b) => Address.compare(a.at, b.at))) {
      open += opens ? 1 : -1;
      overlap += open;
    }
  }
  return overlap > limit ? undefined : { rules, edges, overlap };
}

export const rangeText = (range: Range): string =>
  String(range.size === 1n ? range.first : (range.toPrefix() ?? range));

/** A map from addresses to what `idOf` makes of the rules that cover them. It is asked once for each list of rules. */
export async function mapRanges({ rules, edges }: Cuts, idOf: (rules: Rule[]) => string | undefined): Promise<Members> {
  const members: Members = { 4: [], 6: [] };
  const ids = new Map<string, string | undefined>();
  for (const family of FAMILIES) {
    const open = new Set<number>();
    let run: { first: Address; id: string } | undefined;
    const endRun = (last: Address): void =>
      void (run && members[family].push(`${rangeText(Range.of(run.first, last))} : ${run.id}`));
    for (const [position, { at, index, opens }] of edges[family].entries()) {
      if (opens) open.add(index);
      else open.delete(index);
      if (edges[family][position + 1]?.at.equals(at)) continue;
      const covering = Uint32Array.from(open).sort();
      const idOfCovering = (): string | undefined => idOf(Array.from(covering, (each) => rules[each] ?? []).flat());
      const id = open.size > 0 ? ids.getOrInsertComputed(covering.join(), idOfCovering) : undefined;
      await giveWay();
      if (id === run?.id) continue;
      endRun(at.previous() ?? at);
      run = id ? { first: at, id } : undefined;
    }
    if (run) endRun(Prefix.of(run.first, 0).last);
  }
  return members;
}
