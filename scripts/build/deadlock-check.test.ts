import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { disableDeadlockCheck } from "./deadlock-check.ts";

const stock = readFileSync(process.execPath);

test("one byte of the pinned Node changes, from abort to ignore", () => {
  const patched = Buffer.from(stock);
  disableDeadlockCheck(patched);
  const changes: number[][] = [];
  for (let at = 0; at < stock.length; at++) if (stock[at] !== patched[at]) changes.push([stock[at], patched[at]]);
  expect(changes).toEqual([[2, 0]]);
});

test("a Node that lacks the setting is left as it is", () => {
  const other = Buffer.from(stock);
  other.write("other", other.lastIndexOf("synch_deadlock_detectionE"));
  const patched = Buffer.from(other);
  disableDeadlockCheck(patched);
  expect(patched.equals(other)).toBe(true);
});
