import { Address, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Decoder } from "./decode.ts";
import {
  encodeAnnouncements,
  encodeEndOfRib,
  encodeNotification,
  encodeOpen,
  encodeWithdrawals,
  KEEPALIVE,
} from "./encode.ts";
import { MAX_MESSAGE_BYTES, ProtocolError } from "./protocol.ts";

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");
function framed(type: number, body: Uint8Array): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(18, 0xff), Buffer.of(type), body]);
  bytes.writeUInt16BE(bytes.length, 16);
  return bytes;
}

/** The messages, and then the notification that ended them, if one did. Any other error fails the test. */
function outcomeOf(chunks: Buffer[]): unknown[] {
  const decoder = new Decoder();
  const outcome = [];
  try {
    for (const chunk of chunks) for (const message of decoder.push(chunk)) outcome.push(message);
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    expect(encodeNotification(error.notification, error.data).length).toBeLessThanOrEqual(MAX_MESSAGE_BYTES);
    outcome.push(error.notification);
  }
  return outcome;
}

const pathTo = (address: string, communities = [[1, 2]]) => ({
  nextHop: Address.parse(address),
  localAsn: 70_000,
  hasFourByteAs: false,
  communities,
});
const settings = { localAsn: 70_000, holdTimeSeconds: 9, restartTimeSeconds: 300, routerId: 7 } as never;
const VALID = [
  encodeOpen(settings, [4, 6], true),
  KEEPALIVE,
  ...encodeAnnouncements([Prefix.parse("10.0.0.0/24"), Prefix.parse("10.0.1.7/32")], pathTo("192.0.2.1")),
  ...encodeAnnouncements([Prefix.parse("fd00::/64")], pathTo("fd00:1::1")),
  ...encodeWithdrawals(4, [Prefix.parse("10.0.0.0/24")]),
  encodeEndOfRib(6),
  encodeNotification("administrative shutdown"),
  framed(5, hex("0002 00 01")),
];

test("reads what the speaker writes", () => {
  const open = {
    asn: 70_000,
    holdTimeSeconds: 9,
    routerId: 7,
    families: [4, 6],
    hasFourByteAs: true,
    hasGracefulRestart: true,
  };
  expect(outcomeOf(VALID)).toEqual([
    { type: "open", ...open },
    { type: "keepalive" },
    ...Array(4).fill({ type: "update" }),
    { type: "notification", code: 6, subcode: 2 },
    { type: "routeRefresh", family: 6 },
  ]);
});

test("the longest routes with the most communities fit in messages", () => {
  const prefixes = Array.from({ length: 1000 }, (_, index) => Prefix.parse("fd00::/128").add(index));
  const updates = encodeAnnouncements(prefixes, pathTo("fd00:1::1", Array(32).fill([1, 2, 3])));
  expect(outcomeOf(updates)).toEqual(Array(5).fill({ type: "update" }));
});

test.for([
  ["a hold time of 2 s", 1, "04 fc00 0002 00000001 00", "unacceptable hold time"],
  ["no identifier", 1, "04 fc00 005a 00000000 00", "bad BGP identifier"],
  ["an unknown parameter", 1, "04 fc00 005a 00000001 02 0100", "unsupported optional parameter"],
  ["a capability past its parameter", 1, "04 fc00 005a 00000001 04 0202 4104", "malformed OPEN"],
  ["extended parameters", 1, "04 5ba0 005a 00000001 ff ff 0009 02 0006 4104 00011170", { asn: 70_000 }],
  ["a keepalive with a body", 4, "00", "bad message length"],
  ["MP_UNREACH twice", 2, "0000 000c 800f03000201 800f03000201", "malformed attribute list"],
  ["a /129", 2, "0000 0007 800f04000201 81", "optional attribute error"],
  ["an attribute past the list, which only withdraws", 2, "0000 0003 400109", { type: "update" }],
] as const)("%s", ([, type, body, outcome]) => {
  expect(outcomeOf([framed(type, hex(body))])).toMatchObject([outcome]);
});

test("no bytes make it throw anything but a notification, and where they are cut changes nothing", () => {
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 2, 4, 14, 15, 16, 65, 255));
  const damaged = fc
    .tuple(fc.constantFrom(...VALID), fc.array(fc.tuple(fc.nat(), byte), { maxLength: 4 }), fc.nat(8))
    .map(([valid, edits, cut]) => {
      const bytes = framed(valid[18], valid.subarray(19, valid.length - (cut > 5 ? cut - 5 : 0)));
      for (const [at, value] of edits) bytes[15 + (at % (bytes.length - 15))] = value;
      return bytes;
    });
  const random = fc
    .tuple(fc.nat(6), fc.array(byte, { maxLength: 60, size: "max" }))
    .map(([type, body]) => framed(type, Buffer.from(body)));
  const seen = new Set<unknown>();
  const property = fc.property(
    fc.array(fc.oneof(damaged, damaged, random), { minLength: 1, maxLength: 3 }),
    fc.integer({ min: 1, max: 40 }),
    (messages, size) => {
      const all = Buffer.concat(messages);
      const chunks = Array.from({ length: Math.ceil(all.length / size) }, (_, at) =>
        all.subarray(at * size, (at + 1) * size),
      );
      const outcome = outcomeOf([all]);
      expect(outcomeOf(chunks)).toEqual(outcome);
      if (typeof outcome.at(-1) === "string") seen.add(outcome.at(-1));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 10_000 });
  expect(seen.size, "the kinds of fault that were reached").toBeGreaterThanOrEqual(10);
});
