import { expect, test } from "vitest";
import { UsageError } from "../../config/usage-error.ts";
import { parseQuery, parseWindow } from "./query.ts";

const NOW = Date.parse("2026-03-01T15:00:00Z");

test.each([
  [" 10.244.1.7\r\n", "10.244.1.7/32"],
  ["10.244.1.7:8080", "10.244.1.7/32"],
  ["10.244.1.7/24", "10.244.1.7/32"],
  ["::FFFF:10.244.1.7", "10.244.1.7/32"],
  ["[FD00::7]:80", "fd00::7/128"],
  ["10.244.1.0/255.255.255.0", "10.244.1.0/24"],
])("%j asks for %s", (text, prefix) => {
  expect(JSON.parse(JSON.stringify(parseQuery(text)))).toEqual({ type: "range", prefix });
});

test("a name is read in any letter case, with its namespace in either place", () => {
  expect(parseQuery("Shop/Cart-0")).toEqual({ type: "name", namespace: "shop", name: "cart-0" });
  expect(parseQuery("cart-0", "shop")).toEqual(parseQuery("shop/cart-0"));
});

test.each(["", "10.244.1", "10.244.1.256", "a/b/c", "a b", "../x", "x".repeat(254)])("%j is refused", (text) => {
  expect(() => parseQuery(text)).toThrow(UsageError);
});

test.each([
  ["2026-03-01T14:03Z", "14:03:00", 60_000],
  ["2026-03-01 16:03:05 +0200", "14:03:05", 1000],
  ["2026-03-01t14:03:05.250123456 utc", "14:03:05.250", 1],
  ["90m ago", "13:30:00", 1],
])("%s begins at %s and lasts %i ms", (text, time, ms) => {
  const from = Date.parse(`2026-03-01T${time}Z`);
  expect(parseWindow(text, NOW)).toEqual({ from, to: from + ms });
});

test.each([
  ["2026-03-01T14:03", /names no time zone/],
  ["2026-02-30T14:03Z", /no such time/],
  ["2026-03-02T14:03Z", /in the future/],
  ["01/03/2026", /cannot read/],
  ["", /cannot read/],
])("the time %j is refused", (text, message) => {
  expect(() => parseWindow(text, NOW)).toThrow(message);
});
