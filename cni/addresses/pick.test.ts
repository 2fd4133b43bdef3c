import { layOut } from "@podwire/shared/contracts/block-layout";
import { Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { pickAddress, pickCoolest } from "./pick.ts";

const range = (text) => layOut(Prefix.parse(text));
const usage = (taken = [], freed = []) => ({ taken: new Set(taken), freedAt: new Map(freed) });
const text = (pick) => pick?.address.toString();

test("a pick is the first unused address, or else the one freed longest ago, as in a plain model", () => {
  const state = fc.oneof(fc.constantFrom("taken", "taken", "unused"), fc.nat(20), fc.nat(20));
  const property = fc.property(fc.array(state, { minLength: 5, maxLength: 5 }), fc.nat(20), (states, freedBy) => {
    const all = states.map((value, i) => [`10.0.0.${i + 2}`, value]);
    const freed = all.filter(([, value]) => typeof value === "number");
    const taken = all.filter(([, value]) => value === "taken").map(([address]) => address);
    const expected =
      all.find(([, value]) => value === "unused") ??
      freed.filter(([, at]) => at <= freedBy).sort((a, b) => a[1] - b[1])[0];
    expect(text(pickAddress([range("10.0.0.0/29")], usage(taken, freed), freedBy))).toBe(expected?.[0]);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test("in a vast IPv6 block a pick is never an address that is or was in use", () => {
  const some = fc.array(fc.integer({ min: 2, max: 30 }).map((n) => `fd00::${n.toString(16)}`));
  const property = fc.property(some, some, (taken, freed) => {
    const known = usage(
      taken,
      freed.map((address) => [address, 0]),
    );
    const pick = text(pickAddress([range("fd00::/64")], known, 1));
    expect(pick).toMatch(/^fd00::[0-9a-f]+$/);
    expect([...taken, ...freed, "fd00::1"]).not.toContain(pick);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("an earlier block's cooled address comes before a later block's unused one", () => {
  const blocks = [range("10.0.0.0/30"), range("10.0.1.0/30")];
  const known = usage([], [["10.0.0.2", 5]]);
  expect(text(pickAddress(blocks, known, 5))).toBe("10.0.0.2");
  expect(text(pickAddress(blocks, known, 4))).toBe("10.0.1.2");
  expect(
    text(
      pickCoolest(
        blocks,
        usage(
          [],
          [
            ["10.0.0.2", 5],
            ["10.0.1.2", 3],
          ],
        ),
      ),
    ),
  ).toBe("10.0.1.2");
});

test.each(["10.0.0.0/31", "fd00::/127"])("%s has no address to give", (block) => {
  expect(pickAddress([range(block)], usage(), 0)).toBeUndefined();
});

test("the walk ends at the last address of the family", () => {
  const top = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:fff";
  expect(text(pickAddress([range(`${top}c/126`)], usage([`${top}e`]), 0))).toBe(`${top}f`);
  expect(pickAddress([range(`${top}c/126`)], usage([`${top}e`, `${top}f`]), 0)).toBeUndefined();
});
