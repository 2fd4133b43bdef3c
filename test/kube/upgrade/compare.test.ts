import { expect, test } from "vitest";
import { fieldsOf, losses, typesOnly } from "./compare.ts";

const BEFORE = {
  id: 1,
  held: [
    { cidr: "a", used: 0 },
    { cidr: "b", used: 2 },
  ],
  names: ["x", "y"],
};

test("additions and a new order are no loss", () => {
  const held = [{ cidr: "c" }, { cidr: "b", used: 2, more: true }, { cidr: "a", used: 0 }];
  expect(losses(BEFORE, { id: 1, more: 2, held, names: ["z", "y", "x"] })).toEqual([]);
});

test("a field or an item that is gone, or has changed its value or type, is named", () => {
  expect(losses(BEFORE, { id: "1", held: [{ cidr: "a" }, { cidr: "b", used: 3 }], names: ["x"] })).toEqual([
    'id is "1"; it was 1',
    "held[0].used is gone; it was 0",
    "held[1].used is 3; it was 2",
    'names no longer lists "y"',
  ]);
});

test("a value that may change must still keep its type", () => {
  const [before, same, other] = [1, 2, "2"].map((used) => typesOnly({ used }, ["used"]));
  expect([losses(before, same).length, losses(before, other).length]).toEqual([0, 1]);
  expect(fieldsOf(BEFORE)).toEqual(["id: number", "held[].cidr: string", "held[].used: number", "names[]: string"]);
});
