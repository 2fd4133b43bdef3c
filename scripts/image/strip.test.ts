import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { strip } from "./strip.ts";

const ELF_HEADER_BYTES = 64;

test("stripping Node drops its symbols, and changes nothing that is loaded", () => {
  const node = readFileSync(process.execPath);
  const stripped = strip(node);

  const [table, count] = [Number(node.readBigUInt64LE(32)), node.readUInt16LE(56)];
  const segments = Array.from({ length: count }, (_, index) => node.subarray(table + index * 56));
  const end = Math.max(...segments.map((header) => Number(header.readBigUInt64LE(8) + header.readBigUInt64LE(32))));
  expect(stripped.subarray(ELF_HEADER_BYTES, end).equals(node.subarray(ELF_HEADER_BYTES, end))).toBe(true);
  expect(node.length - end).toBeGreaterThan(20e6);
  expect(stripped.length - end).toBeLessThan(4096);
});
