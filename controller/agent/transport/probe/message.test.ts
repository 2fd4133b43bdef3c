import { Address } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeProbe, encodeProbe } from "./message.ts";

const PROBE = {
  kind: "reply",
  sender: Address.parse("10.244.1.0"),
  nonce: 0x0102_0304_0506,
  path: "vxlan",
  epoch: 7,
  muted: false,
  pinned: true,
} as const;
const FIRST_FORMAT = "0800000070777000 01 01 02 02 00000007 010203040506 0af40100".replaceAll(" ", "");

const from = (source: string, data: Buffer) =>
  Buffer.concat([Buffer.of(0x45), Buffer.alloc(11), Address.parse(source).toBytes(), Buffer.alloc(12), data]);

test("the first format is written and read whole", () => {
  expect(encodeProbe(PROBE).toString("hex")).toBe(FIRST_FORMAT);
  expect(decodeProbe(from("10.244.1.0", Buffer.from(FIRST_FORMAT, "hex")))).toEqual({ probe: PROBE, cameBy: "direct" });
});

test("a probe whose source was translated on its way did not come directly", () => {
  expect(decodeProbe(from("192.168.1.11", encodeProbe(PROBE)))?.cameBy).toBe("vxlan");
});

test("a damaged packet is a probe or nothing", () => {
  const whole = from("10.244.1.0", encodeProbe(PROBE));
  const outcomes = new Set();
  const length = fc.option(fc.nat(whole.length), { nil: undefined, freq: 2 });
  const property = fc.property(fc.nat(whole.length - 1), fc.nat(255), length, (at, byte, end) => {
    outcomes.add(
      decodeProbe(
        Buffer.from(whole)
          .fill(byte, at, at + 1)
          .subarray(0, end),
      ) === undefined,
    );
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
  expect(outcomes.size).toBe(2);
});
