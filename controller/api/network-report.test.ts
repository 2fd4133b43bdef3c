import { Prefix } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { isSameButForUsage } from "./network-report.ts";

const entry = (attachments, more = {}) => {
  const blocks = [{ cidr: Prefix.parse("10.80.0.0/26"), used: attachments }];
  return {
    name: "blue",
    number: 112_001,
    member: true,
    attachments,
    blocks,
    want: [],
    released: [],
    ends: [],
    ...more,
  };
};

test("one more attachment can wait to be reported", () => {
  expect(isSameButForUsage([entry(1)], [entry(2)])).toBe(true);
});

test.each([
  ["the last attachment going", [entry(0)]],
  ["a block given back", [entry(1, { released: ["1"] })]],
  ["a wish for a block", [entry(1, { want: [{ pool: "p", family: 4, blocks: 2 }] })]],
  ["a wish for a wire's end", [entry(1, { ends: [{ key: "pw0123456789ab" }] })]],
  ["leaving the Network", []],
])("%s cannot", (_, now) => {
  expect(isSameButForUsage([entry(1)], now)).toBe(false);
});
