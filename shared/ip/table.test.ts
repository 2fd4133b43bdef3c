import fc from "fast-check";
import { expect, test } from "vitest";
import { Address, Prefix, PrefixTable } from "./index.ts";

// Few enough prefixes that they often meet, at the top, across a word's edge and at the bottom of each family.
const prefix = fc
  .tuple(fc.constantFrom("0.0.0.0/0", "10.0.0.0/28", "::/0", "fd00::/62", "fd00::/124"), fc.nat(4), fc.nat(15))
  .map(([text, deeper, index]) => Prefix.parse(text).subnet(Prefix.parse(text).length + deeper, index % 2 ** deeper));
const check = (property) => fc.assert(property, { seed: 7, numRuns: 300 });
const sorted = (model) => [...model.values()].sort(([x], [y]) => Prefix.compare(x, y));

test("after any sets and deletes, every query agrees with a scan of a list", () => {
  const step = fc.tuple(prefix, fc.option(fc.nat(), { freq: 3 }), prefix);
  check(
    fc.property(fc.array(step, { maxLength: 80, size: "max" }), (steps) => {
      const table = new PrefixTable();
      const model = new Map();
      for (const [key, value, probe] of steps) {
        if (value === null) expect(table.delete(key)).toBe(model.delete(`${key}`));
        else {
          table.set(key, value);
          model.set(`${key}`, [key, value]);
        }
        const all = sorted(model);
        const around = (target) => all.filter(([each]) => each.contains(target));
        expect(
          JSON.stringify([
            table.get(probe),
            table.containing(probe),
            table.longestMatch(probe.last),
            table.covered(probe),
          ]),
        ).toBe(
          JSON.stringify([
            model.get(`${probe}`)?.[1],
            around(probe),
            around(probe.last).at(-1),
            all.filter(([each]) => probe.contains(each)),
          ]),
        );
      }
      expect([...table]).toEqual(sorted(model));
      expect(table.size).toBe(model.size);
    }),
  );
});

test("rolling up agrees with merging equal halves from the longest upwards, and leaves the table alone", () => {
  check(
    fc.property(fc.array(fc.tuple(prefix, fc.nat(1)), { maxLength: 120, size: "max" }), (entries) => {
      const model = new Map(entries.map((entry) => [`${entry[0]}`, entry]));
      const before = sorted(model);
      for (let length = 128; length > 0; length--) {
        for (const [key, value] of [...model.values()].filter(([each]) => each.length === length)) {
          const parent = key.resize(length - 1);
          if (model.get(`${key.sibling()}`)?.[1] !== value || model.has(`${parent}`)) continue;
          model.delete(`${key}`);
          model.delete(`${key.sibling()}`);
          model.set(`${parent}`, [parent, value]);
        }
      }
      const table = new PrefixTable(entries);
      expect([...table.rollUp((low, high) => (low === high ? low : undefined))]).toEqual(sorted(model));
      expect([...table]).toEqual(before);
    }),
  );
});

test("undefined is a value like any other", () => {
  const all = Prefix.parse("::/0");
  const table = new PrefixTable([[all, undefined]]);
  expect(table.has(all)).toBe(true);
  expect(table.longestMatch(Address.parse("::1"))).toEqual([all, undefined]);
});
