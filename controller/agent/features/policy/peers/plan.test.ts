import fc from "fast-check";
import { expect, test } from "vitest";
import { selects } from "../../../../api/policy/match.ts";
import { formatSelector } from "../../../../api/selector.ts";
import { passes } from "../../../../store/semantics.ts";
import { MAX_WATCHES, planWatches } from "./plan.ts";

const app = (name: string, more = {}) => ({ matchLabels: { app: name, ...more } });
const times = <T>(length: number, item: (index: number) => T) => Array.from({ length }, (_, index) => item(index));
const NAMESPACES = new Map(times(300, (n) => [`n${n}`, { team: `t${n % 100}` }]));
const planned = async (selections) =>
  (await planWatches(selections, NAMESPACES)).map(
    ({ fields, labels }) => `${fields?.["metadata.namespace"] ?? "*"} ${formatSelector(labels ?? {})}`,
  );

test("selectors that differ in one value share a watch, which hears of no other pod", async () => {
  const selections = [
    { namespaces: "n1", pods: app("a", { tier: "web" }) },
    { namespaces: "n1", pods: app("b", { tier: "web" }) },
    { namespaces: { matchLabels: { team: "t2" } }, pods: app("c") },
    { namespaces: "n2", pods: {} },
  ];
  expect(await planned(selections)).toEqual([
    "n1 app in (a,b),tier in (web)",
    "n102 app in (c)",
    "n202 app in (c)",
    "n2 ",
  ]);
});

test("too many watches widen to fewer", async () => {
  expect(await planned(times(200, (n) => ({ namespaces: "n1", pods: app("a", { tier: `t${n}` }) })))).toEqual([
    "n1 app in (a)",
  ]);
  expect(await planned(times(200, (n) => ({ namespaces: `n${n}`, pods: app("a") })))).toEqual(["* app in (a)"]);
  expect(await planned(times(200, (n) => ({ namespaces: `n${n}`, pods: {} })))).toEqual(["* "]);
});

test("text that is no label never reaches a request, and no request is long", async () => {
  expect(await planned([{ namespaces: "n1", pods: app("a),tier notin (b", { "a/b/c": "d", tier: "web" }) }])).toEqual([
    "n1 tier in (web)",
  ]);
  const many = await planned(times(2000, (n) => ({ namespaces: {}, pods: app(`application-${n}`) })));
  const lengths = many.map(({ length }) => length);
  expect(Math.max(...lengths)).toBeLessThan(3200);
});

test("every pod that a selector names is heard of", async () => {
  const [key, value] = [fc.constantFrom("app", "tier"), fc.constantFrom("a", "b", "c", "")];
  const labels = fc.dictionary(key, value);
  const expression = fc.oneof(
    fc.record({
      key,
      operator: fc.constantFrom("In", "NotIn"),
      values: fc.array(value, { minLength: 1, maxLength: 2 }),
    }),
    fc.record({ key, operator: fc.constantFrom("Exists", "DoesNotExist") }),
  );
  const namespace = fc.nat(150).map((n) => `n${n}`);
  const selection = fc.record({
    namespaces: fc.oneof(
      namespace,
      fc.nat(99).map((n) => ({ matchLabels: { team: `t${n}` } })),
    ),
    pods: fc.record({ matchLabels: labels, matchExpressions: fc.array(expression, { maxLength: 2 }) }),
  });
  const pods = fc.array(fc.record({ namespace, labels }), { minLength: 50, maxLength: 50 });
  const property = fc.asyncProperty(
    fc.array(selection, { maxLength: 300, size: "max" }),
    pods,
    async (selections, pods) => {
      const filters = await planWatches(selections, NAMESPACES);
      expect(filters.length).toBeLessThanOrEqual(MAX_WATCHES);
      const named = pods.filter((pod) =>
        selections.some((each) => selects(each, { ...pod, pod }, (name) => NAMESPACES.get(name))),
      );
      expect(named.filter((metadata) => !filters.some((filter) => passes({ metadata }, filter)))).toEqual([]);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 40 });
});
