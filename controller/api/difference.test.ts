import fc from "fast-check";
import { expect, test } from "vitest";
import { difference } from "./difference.ts";

test("it agrees with looking each item up", () => {
  const list = fc.uniqueArray(fc.integer({ min: 0, max: 4 }));
  const lacking = (a: number[], b: number[]) => a.filter((item) => !b.includes(item));
  fc.assert(
    fc.property(
      list,
      list,
      (a, b) => void expect(difference(a, b)).toEqual({ gone: lacking(a, b), come: lacking(b, a) }),
    ),
    { seed: 1, numRuns: 1000 },
  );
});
