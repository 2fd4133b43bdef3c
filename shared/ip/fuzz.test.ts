import fc from "fast-check";
import { expect, test } from "vitest";
import { Address, AddressError, AddressSet, Endpoint, Mac, Prefix, parseList, parseSpan, Range } from "./index.ts";

const SEEDS = [
  "192.0.2.1",
  "2001:db8::ffff:192.0.2.1%eth0",
  "10.0.0.0/8",
  "fd00::/64",
  "10.0.0.0 255.0.0.0",
  "10.0.0.1-10.0.0.9",
  "[2001:db8::1]:443",
  "192.0.2.1:80",
  "0a:58:0a:f4:01:02",
];
const piece = fc.oneof(
  fc.constantFrom(..."019afF.:/-%[], #\n", "::", "", "9".repeat(400)),
  fc.string({ unit: "binary", maxLength: 2 }),
);
const edits = fc.array(fc.tuple(fc.nat(30), fc.nat(3), piece), { maxLength: 3 });
/** Near misses get further into a parser than noise does. */
const damaged = fc
  .tuple(fc.constantFrom(...SEEDS), edits)
  .map(([seed, all]) => all.reduce((text, [at, cut, put]) => text.slice(0, at) + put + text.slice(at + cut), seed));

/** The value, or undefined after a short error that was meant. */
function outcomeOf(read) {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof AddressError)) throw error;
    expect(error.message).toMatch(/^\P{Cc}{1,400}$/u);
    return undefined;
  }
}

test.each([
  ["an address", Address.parse],
  ["a prefix", Prefix.parse],
  ["a range", Range.parse],
  ["an endpoint", Endpoint.parse],
  ["a MAC", Mac.parse],
  ["a list", (text) => [...parseList(text, parseSpan)]],
])("any text gives %s that reads back the same, or a clear error", (_, parse) => {
  const accepted = new Set();
  const property = fc.property(damaged, (text) => {
    const value = outcomeOf(() => parse(text));
    accepted.add(value !== undefined);
    if (value) expect(String(parse(String(value)))).toBe(String(value));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
  expect(accepted.size).toBe(2);
});

test("any bytes give a set or a clear error", () => {
  const stored = AddressSet.parse(["10.1.2.0/24", "10.9.0.1", "fd00::/8"]).toBytes();
  const property = fc.property(fc.array(fc.tuple(fc.nat(stored.length - 1), fc.nat(255))), (changes) => {
    outcomeOf(() => AddressSet.fromBytes(changes.reduce((bytes, [at, byte]) => bytes.with(at, byte), stored)));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
