import { stripVTControlCharacters } from "node:util";
import { expect, test } from "vitest";
import { formatFields, formatTable, Styled } from "./index.ts";
import { formatJson } from "./print.ts";

const rows = [
  ["a", new Styled("red", "full"), 12],
  ["longer", undefined, 3n],
];

test("columns line up, with no trailing space", () => {
  expect(formatTable(["pool", "state", "used"], rows, false)).toEqual([
    "POOL    STATE  USED",
    "a       full   12",
    "longer  -      3",
  ]);
});

test("colour does not move the columns", () => {
  const coloured = formatTable(["pool", "state", "used"], rows, true);
  expect(coloured[1]).toContain("\x1b[31mfull\x1b[39m");
  expect(coloured.map(stripVTControlCharacters)).toEqual(formatTable(["pool", "state", "used"], rows, false));
});

test("a name cannot clear the screen, start a line or reverse one", () => {
  expect(formatFields({ Pod: "é\x1b[2J\n\x9b\u202e", Node: undefined }, false)).toEqual([
    "Pod  é\\u001b[2J\\u000a\\u009b\\u202e",
  ]);
});

test("JSON is safe in a terminal and loses nothing", () => {
  const name = "é\x1b\x7f\x9b\u202e\u{e0041}";
  const json = formatJson({ name, size: 2n ** 64n });
  expect(json).toMatch(/^[\n -~é]+$/);
  expect(JSON.parse(json)).toEqual({ name, size: "18446744073709551616" });
});
