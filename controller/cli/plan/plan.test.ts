import { AddressSet, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { countOrNames } from "./names.ts";
import { makePlan } from "./plan.ts";

const upTo = (max) => fc.integer({ min: 1, max });

test("a plan has room for what was asked and no overlap, or is refused only when it cannot fit", () => {
  const outcomes = new Set();
  fc.assert(
    fc.property(
      fc.constantFrom("even", "rings"),
      upTo(15),
      upTo(15),
      upTo(600),
      upTo(600),
      (scheme, regions, zones, nodes, pods) => {
        const cidrs = (scheme === "even" ? ["10.0.0.0/8", "fd00::/40"] : ["fd00::/40"]).map(Prefix.parse);
        const request = {
          scheme,
          cidrs,
          nodes,
          pods,
          regions: countOrNames("region")(`${regions}`),
          zones: countOrNames("zone")(`${zones}`),
        };
        const needed = [scheme === "even" ? regions : 16, zones, nodes, pods + 3].reduce(
          (all, n) => all * 2 ** Math.ceil(Math.log2(n)),
          1,
        );
        outcomes.add(`${scheme} ${needed > 2 ** 24}`);
        if (needed > 2 ** 24) {
          expect(() => makePlan(request)).toThrow("too small");
          return;
        }
        const { pools, backbone } = makePlan(request);
        expect(new Set(pools.map(({ name }) => name)).size).toBe(regions * zones);
        const ranges = pools.flatMap((pool) => pool.ranges);
        expect(ranges.filter(({ blocks, podsPerBlock }) => blocks >= nodes && podsPerBlock >= pods)).toHaveLength(
          2 * pools.length,
        );
        const services = new Map(pools.map((pool) => [pool.region, pool.services])).values();
        const all = [
          backbone,
          ...services,
          ...pools.map((pool) => pool.nodeNetwork),
          ...ranges.map(({ cidr }) => cidr),
        ].filter(Boolean);
        expect(AddressSet.of(all).size).toBe(all.reduce((sum, { size }) => sum + size, 0n));
        expect(AddressSet.parse(["10.0.0.0/8", "fd00::/40"]).contains(AddressSet.of(all))).toBe(true);
      },
    ),
    { seed: 7, numRuns: 300 },
  );
  expect(outcomes.size).toBe(4);
});
