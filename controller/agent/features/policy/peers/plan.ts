// The fewest watches that hear of every pod that some selectors name, and of few others.
import { reaches } from "../../../../api/policy/match.ts";
import type { PodSelection } from "../../../../api/policy/rule.ts";
import { isWellFormed, type Labels, type Requirement, requirementsOf, selectsAll } from "../../../../api/selector.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import type { Filter } from "../../../../store/index.ts";

/** More than a full node needs whose pods each name their own namespace. */
export const MAX_WATCHES = 128;
/** The most characters of values in one watch. Proxies refuse long URLs. */
const MAX_VALUES_LENGTH = 3000;

interface Query {
  /** Absent for all. */
  namespace?: string;
  /** Those with the operator In come first. */
  requirements: Requirement[];
}

const firstIn = ({ requirements: [first] }: Query): Requirement[] => (first?.operator === "In" ? [first] : []);

/** Ways to widen a query, the mildest first. Wider queries more often merge. */
const WIDENINGS: ((query: Query) => Query)[] = [
  (query) => query,
  (query) => ({ namespace: query.namespace, requirements: firstIn(query) }),
  (query) => ({ namespace: firstIn(query).length > 0 ? undefined : query.namespace, requirements: firstIn(query) }),
];

export async function planWatches(selections: PodSelection[], namespaces: Map<string, Labels>): Promise<Filter[]> {
  const known = new Map<string, (string | undefined)[]>();
  function scopesOf(wanted: PodSelection["namespaces"]): (string | undefined)[] {
    if (typeof wanted === "string") return [wanted];
    if (selectsAll(wanted)) return [undefined];
    const names = [...namespaces.keys()].filter((name) => reaches(wanted, name, namespaces.get(name)));
    return names.length > MAX_WATCHES ? [undefined] : names;
  }
  const queries: Query[] = [];
  for (const { namespaces: wanted, pods } of selections) {
    const requirements = requirementsOf(pods).filter(isUsable).sort(byRank);
    const scopes = known.getOrInsertComputed(JSON.stringify(wanted), () => scopesOf(wanted));
    queries.push(...scopes.map((namespace) => ({ namespace, requirements })));
    await giveWay();
  }
  for (const widen of WIDENINGS) {
    const merged = merge(queries.map(widen));
    if (merged.length <= MAX_WATCHES) return merged.map(filterOf);
    await giveWay();
  }
  return [{}];
}

/** Leaving a requirement out only widens a watch. */
function isUsable(requirement: Requirement): boolean {
  return isWellFormed(requirement) && String(requirement.values ?? "").length <= MAX_VALUES_LENGTH;
}

const rankOf = ({ operator, key }: Requirement): string => `${operator === "In" ? "" : "~"}${key}`;
const byRank = (a: Requirement, b: Requirement): number => (rankOf(a) < rankOf(b) ? -1 : 1);

/** Joins the queries that differ only in the values of their first requirement, and drops those that another covers. */
function merge(queries: Query[]): Query[] {
  const whole = new Set(queries.flatMap(({ namespace, requirements }) => (requirements.length > 0 ? [] : [namespace])));
  if (whole.has(undefined)) return [{ requirements: [] }];
  const needed = queries.filter(({ namespace, requirements }) => requirements.length === 0 || !whole.has(namespace));
  const shapes = new WeakMap<Requirement[], string>();
  const groups = Map.groupBy(needed, (query) => {
    const [first] = firstIn(query);
    const shape = (all: Requirement[]): string => JSON.stringify(first ? [first.key, all.slice(1)] : all);
    return `${query.namespace ?? ""} ${shapes.getOrInsertComputed(query.requirements, shape)}`;
  });
  return [...groups.values()].flatMap((group): Query[] => {
    const [query = { requirements: [] }] = group;
    const [first] = firstIn(query);
    if (!first) return [query];
    const values = [...new Set(group.flatMap((each) => each.requirements[0]?.values ?? []))].sort();
    let length = 0;
    const parts = Map.groupBy(values, (value) => {
      length += value.length + 1;
      return Math.floor(length / MAX_VALUES_LENGTH);
    });
    return Array.from(parts.values(), (part) => ({
      ...query,
      requirements: query.requirements.with(0, { ...first, values: part }),
    }));
  });
}

const filterOf = ({ namespace, requirements }: Query): Filter => ({
  ...(namespace && { fields: { "metadata.namespace": namespace } }),
  ...(requirements.length > 0 && { labels: { matchExpressions: requirements } }),
});
