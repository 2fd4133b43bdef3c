import { expect, test } from "vitest";
import { attribute, cString, join, nested } from "./message.ts";
import { be32, encodeExpression, fingerprintOf, readExpressions } from "./nftables-expressions.ts";

const dump = (kind: string, numbers: Record<number, number>) => {
  const data = Object.entries(numbers).map(([type, value]) => attribute(Number(type), be32(value)));
  return readExpressions(Buffer.from(nested(1, attribute(1, cString(kind)), nested(2, join(...data)))))[0];
};

test.each([
  [
    "bitwise gained an operation in Linux 5.6",
    { kind: "bitwise", sreg: 1, dreg: 1 },
    { 1: 1, 2: 1 },
    { 6: 0 },
    { 6: 1 },
  ],
  ["a lookup's flags are listed even if zero", { kind: "lookup", sreg: 1, setId: 7 }, { 2: 1 }, { 5: 0 }, { 5: 1 }],
  [
    "NAT is listed with the ends of its ranges",
    { kind: "nat", addrMin: 1, protoMin: 9 },
    { 3: 1, 5: 9 },
    { 4: 1, 6: 9 },
    { 4: 2 },
  ],
  [
    "NAT is listed with the flags that its registers imply",
    { kind: "nat", addrMin: 1 },
    { 3: 1 },
    { 7: 3 },
    { 7: 0x13 },
  ],
  ["a later kernel may add attributes", { kind: "meta", dreg: 1, key: 3 }, { 1: 1, 2: 3 }, { 30: 5 }, { 2: 4 }],
])("%s, which is no difference", (_, sent, listed, harmless, different) => {
  const expected = fingerprintOf(sent);
  expect(fingerprintOf(readExpressions(Buffer.from(encodeExpression(sent)))[0])).toBe(expected);
  expect(fingerprintOf(dump(sent.kind, listed))).toBe(expected);
  expect(fingerprintOf(dump(sent.kind, { ...listed, ...harmless }))).toBe(expected);
  expect(fingerprintOf(dump(sent.kind, { ...listed, ...different }))).not.toBe(expected);
});
