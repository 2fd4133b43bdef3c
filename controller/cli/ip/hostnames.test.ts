import { expect, test } from "vitest";
import { isHostname } from "./hostnames.ts";

test.each(["localhost", "node-1.example.com.", "Node1", "3com.example"])("%s is a hostname", (text) => {
  expect(isHostname(text)).toBe(true);
});

test.each([
  "010.0.0.1",
  "0x7f.1",
  "0xAB.0.0.0x01",
  "0x7f000001",
  "2130706433",
  "10.1",
  "10.0.0.x",
  "aa-bb-cc-dd-ee-ff",
  "aabb.ccdd.eeff",
  "fd00::a",
  "a b",
  "",
])("%j never reaches the resolver", (text) => {
  expect(isHostname(text)).toBe(false);
});
