import { layOut } from "@podwire/shared/contracts/block-layout";
import { Address, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { choose } from "./choose.ts";

const NOW = 1000;
const group = (block, canGrow = false) => ({ ranges: [layOut(Prefix.parse(block))], canGrow });
const candidates = (sources, required = []) => ({ sources, required: required.map(Address.parse), cooldownMs: 100 });
const usage = (taken = [], freed = []) => ({ taken: new Set(taken), freedAt: new Map(freed) });
const picked = ({ picks }) => picks?.map(({ address }) => address.toString());

const best = { pool: "best", groups: [group("10.0.0.0/30", true)] };
const worse = { pool: "worse", groups: [group("10.0.1.0/30")] };

test("a pod that may wait does so for the best pool that can grow, and one that may not takes the next", () => {
  expect(choose(candidates([best, worse]), usage(["10.0.0.2"]), NOW, true)).toEqual({ awaited: best });
  expect(picked(choose(candidates([best, worse]), usage(["10.0.0.2"]), NOW, false))).toEqual(["10.0.1.2"]);
  expect(choose(candidates([worse]), usage(["10.0.1.2"]), NOW, true)).toEqual({ awaited: undefined });
});

test("cooldown yields when nothing else is free, and before a wait", () => {
  const warm = usage([], [["10.0.0.2", NOW - 1]]);
  expect(picked(choose(candidates([best, worse]), warm, NOW, false))).toEqual(["10.0.1.2"]);
  expect(picked(choose(candidates([best, worse]), warm, NOW, true))).toEqual(["10.0.0.2"]);
});

test("a required address picks its pool, and is refused if taken or outside", () => {
  expect(picked(choose(candidates([best, worse], ["10.0.1.2"]), usage(), NOW, true))).toEqual(["10.0.1.2"]);
  expect(() => choose(candidates([best], ["10.0.0.2"]), usage(["10.0.0.2"]), NOW, true)).toThrow("is taken");
  expect(() => choose(candidates([best], ["10.0.0.3"]), usage(), NOW, true)).toThrow("outside");
});

test("a pool with no family gives no pod an empty set of addresses", () => {
  expect(picked(choose(candidates([{ groups: [] }, worse]), usage(), NOW, true))).toEqual(["10.0.1.2"]);
});

test("as pods come and go, no address is held twice, and none is refused while there is room", () => {
  const sources = [0, 1].map((n) => ({ groups: [group(`10.0.${n}.0/29`), group(`fd00:${n + 1}::/125`)] }));
  const steps = fc.array(fc.option(fc.nat(), { freq: 2 }), { minLength: 60, maxLength: 120 });
  const property = fc.property(steps, (leavers) => {
    const pods = [];
    const freed = new Map();
    for (const [step, leaver] of leavers.entries()) {
      if (leaver !== null && leaver % 3 > 0 && pods.length > 0) {
        for (const address of pods.splice(leaver % pods.length, 1)[0]) freed.set(address, step * 20);
        continue;
      }
      const addresses = picked(choose(candidates(sources), usage(pods.flat(), freed), step * 20, true));
      expect(addresses === undefined).toBe(pods.length === 10);
      if (!addresses) continue;
      expect(addresses.join()).toMatch(/^10.0.0.[2-6],fd00:1::[2-7]$|^10.0.1.[2-6],fd00:2::[2-7]$/);
      pods.push(addresses);
      expect(new Set(pods.flat()).size).toBe(2 * pods.length);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});
