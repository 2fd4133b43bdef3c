import fc from "fast-check";
import { expect, test } from "vitest";
import { ENCRYPTION_PHASES, type Encryption, MAX_UNPROVEN, pairingOf, protectionOf } from "./encryption.ts";

const end = fc.option(
  fc.record({
    phase: fc.constantFrom(...ENCRYPTION_PHASES),
    key: fc.constantFrom("A", "B", undefined),
    port: fc.constant(1),
  }),
  { nil: undefined },
);

test("both ends pair alike, and never in clear once that is ruled out", () => {
  const property = fc.property(end, end, fc.boolean(), (a, b, isRequired) => {
    const pairing = pairingOf(a, b, isRequired);
    expect(pairingOf(b, a, isRequired)).toBe(pairing);
    if (isRequired) expect(["encrypted", "blocked"]).toContain(pairing);
    if (!["clear", "blocked"].includes(pairing)) expect(new Set([a.key, b.key, undefined]).size).toBe(3);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

const at = (phase: Encryption["phase"] | undefined, key?: string) => phase && { phase, key, port: 1 };

test.for([
  ["Starting", undefined, "clear"],
  ["On", undefined, "clear"],
  ["Starting", "On", "trial"],
  ["On", "On", "encrypted"],
  ["On", "Following", "encrypted"],
  ["Stopping", "Following", "encrypted"],
  ["Stopping", "Stopping", "leaving"],
  ["Stopping", undefined, "clear"],
] as const)("%s with %s is %s", ([a, b, pairing]) => {
  expect(pairingOf(at(a, "A"), at(b, "B"), false)).toBe(pairing);
});

test("a pair on trial counts as encrypted only if neither end may be waiting for the other", () => {
  const waiting = (unproven?: string[]) =>
    protectionOf(
      { name: "a", encryption: at("On", "A") },
      { name: "b", encryption: at("Starting", "B"), unproven },
      false,
    );
  expect([undefined, ["c"], ["a"], Array(MAX_UNPROVEN).fill("c")].map(waiting)).toEqual([
    "encrypted",
    "encrypted",
    "clear",
    "clear",
  ]);
});

test("a node that is set to encrypt and has no key is cut off even from one that is not set to", () => {
  expect(protectionOf({ name: "a", encryption: at("Starting") }, { name: "b" }, false)).toBe("blocked");
});
