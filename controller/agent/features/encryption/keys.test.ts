import { readFileSync, statSync, writeFileSync } from "node:fs";
import { inspect } from "node:util";
import { expect, test } from "vitest";
import { testScope } from "../../../../test/support/hooks.ts";
import { KEYS_FILE, KeyPair, readKeys, writeKeys } from "./keys.ts";
import sample from "./keys-v1.json" with { type: "json" };
import { nextKeys } from "./rotation.ts";

function holding(text: string): string {
  const directory = testScope().tempDir();
  writeFileSync(`${directory}/${KEYS_FILE}`, text);
  return directory;
}

// The sample has the two private keys of RFC 7748, section 6.1.
test("the first format is read whole, gives the RFC's public keys, and is written back for root alone", () => {
  const keys = readKeys(holding(JSON.stringify(sample)), "a");
  expect([keys.current, keys.next].map(({ publicKey }) => Buffer.from(publicKey, "base64").toString("hex"))).toEqual([
    "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a",
    "de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f",
  ]);
  const file = `${testScope().tempDir()}/${KEYS_FILE}`;
  writeKeys(file.slice(0, -KEYS_FILE.length), keys);
  expect(JSON.parse(readFileSync(file, "utf8"))).toEqual(sample);
  expect(statSync(file).mode & 0o777).toBe(0o600);
});

test("a file that is damaged, or another node's, counts as none", () => {
  expect(readKeys(holding(JSON.stringify(sample)), "b")).toBeUndefined();
  expect(readKeys(holding(JSON.stringify(sample).slice(0, -9)), "a")).toBeUndefined();
});

test("no way of printing a pair shows more than its public key and age", () => {
  const pair = KeyPair.generate(7);
  expect(JSON.parse(JSON.stringify(pair))).toEqual({ publicKey: pair.publicKey, created: 7 });
  expect(inspect(pair, { showHidden: true })).not.toMatch(/Buffer/);
});

const INPUT = { node: "a", now: 0, request: undefined, lifetimeMs: 1000, announcedKey: undefined };

test("a new key is used only once it has been announced", () => {
  const first = nextKeys(undefined, { ...INPUT, request: "old" });
  expect(nextKeys(first, { ...INPUT, request: "old" })).toBe(first);
  expect(nextKeys(first, INPUT)).toBe(first);
  const asked = nextKeys(first, { ...INPUT, request: "new" });
  expect(asked.current).toBe(first.current);
  expect(nextKeys(asked, { ...INPUT, request: "new", now: 5000, announcedKey: first.current.publicKey })).toBe(asked);
  expect(nextKeys(asked, { ...INPUT, announcedKey: asked.next.publicKey })).toMatchObject({
    current: asked.next,
    next: undefined,
  });
});

test.for([
  [899, 1000, false],
  [1000, 1000, true],
  [1e12, 0, false],
] as const)("at %d ms of a lifetime of %d, a next key is made: %s", ([now, lifetimeMs, isMade]) => {
  expect(nextKeys(nextKeys(undefined, INPUT), { ...INPUT, now, lifetimeMs }).next !== undefined).toBe(isMade);
});
