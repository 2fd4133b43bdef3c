import { Address } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { afterReply, MISSES_TO_FALL_BACK, type PathState, startingFrom } from "./decide.ts";
import { nextRequestMs } from "./schedule.ts";

const sender = Address.parse("10.244.1.0");

/** Two ends. Each request is a second after the last, and is answered by the given way. */
function pair(first: PathState, second: PathState) {
  const ends = [first, second];
  let now = 0;
  return {
    ends,
    paths: () => ends.map(({ path }) => path),
    ask(end: number, cameBy: "direct" | "vxlan", { muted = false, pinned = [false, false] } = {}) {
      const { path, epoch } = ends[1 - end];
      const reply = { kind: "reply" as const, sender, nonce: 0, path, epoch, muted, pinned: pinned[1 - end] };
      now += 1000;
      ends[end] = afterReply(ends[end], { reply, cameBy, now, muted: false, isPinned: () => pinned[end] });
    },
  };
}

const anyState = fc
  .tuple(fc.constantFrom(undefined, "direct" as const, "vxlan" as const), fc.nat(3))
  .map(([path, epoch]) => startingFrom(path, epoch));
const anyHistory = fc.array(fc.tuple(fc.nat(1), fc.constantFrom("direct" as const, "vxlan" as const)), {
  size: "medium",
});

test.for(["direct", "vxlan"] as const)("whatever came before, both ends come to use the way that passes: %s", (way) => {
  const property = fc.property(anyState, anyState, anyHistory, (first, second, history) => {
    const link = pair(first, second);
    for (const [end, cameBy] of history) link.ask(end, cameBy);
    for (let turn = 0; turn < 24; turn++) link.ask(turn % 2, way);
    expect(link.ends).toMatchObject([0, 1].map(() => ({ path: way, drainUntil: undefined })));
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test("no path is direct before a direct reply", () => {
  const unproven = anyState.filter(({ path }) => path !== "direct");
  const property = fc.property(unproven, unproven, fc.array(fc.nat(1)), (first, second, turns) => {
    const link = pair(first, second);
    for (const end of turns) link.ask(end, "vxlan");
    expect(link.paths()).not.toContain("direct");
  });
  fc.assert(property, { seed: 1 });
});

test("a direct path survives any loss short of the limit, and any number of replies from a muted peer", () => {
  const link = pair(startingFrom("direct"), startingFrom("direct"));
  for (let round = 0; round < 3; round++) {
    for (let lost = 1; lost < MISSES_TO_FALL_BACK; lost++) link.ask(0, "vxlan");
    link.ask(0, "direct");
  }
  for (let turn = 0; turn < 20; turn++) link.ask(0, "vxlan", { muted: true });
  expect(link.ends[0]).toMatchObject({ path: "direct", epoch: 0 });
});

test.for([
  [true, false],
  [false, true],
])("a tunnel stays while either end has a connection that a move would reset: %s", (pinned) => {
  const link = pair(startingFrom("vxlan"), startingFrom("vxlan"));
  for (let turn = 0; turn < 20; turn++) link.ask(turn % 2, "direct", { pinned });
  expect(link.paths()).toEqual(["vxlan", "vxlan"]);
});

test("the tunnel stays open until the peer has left it too", () => {
  const link = pair(startingFrom("vxlan"), startingFrom("vxlan"));
  for (let turn = 0; turn < 10; turn++) link.ask(0, "direct");
  expect(link.ends[0]).toMatchObject({ path: "direct", drainUntil: expect.any(Number) });
});

test("at rest, a node asks under seven times a second however many share its link", () => {
  for (const pairs of [1, 25, 100, 10_000]) {
    for (const path of ["direct", "vxlan"] as const) {
      expect((1000 * pairs) / nextRequestMs(startingFrom(path), pairs)).toBeLessThan(7);
    }
  }
});
