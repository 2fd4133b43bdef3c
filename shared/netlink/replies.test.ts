import fc from "fast-check";
import { expect, test } from "vitest";
import { AddressError } from "../ip/index.ts";
import { readLinkAddress } from "./address.ts";
import { readHostRoute, readNexthop } from "./host-route.ts";
import { readLink } from "./link.ts";
import { attribute, cString, encodeMessage, join, parseAttributes, parseMessages } from "./message.ts";
import { linkOfNeighbour, readNeighbour } from "./neighbour.ts";
import { readConnection } from "./netfilter.ts";
import { readChain, readElements, readGeneration, readSet, readTable, readTableRule } from "./nftables.ts";
import { fingerprintOf, readExpressions } from "./nftables-expressions.ts";
import { readRoute } from "./route.ts";
import { readRule } from "./rule.ts";
import { failureIn } from "./socket.ts";

const bytes = (length: number) => fc.array(fc.nat(255), { minLength: length, maxLength: length });

/** Attributes that are well framed, so that a reader gets as far as their content. */
const { attributes } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    bytes(4),
    bytes(16),
    bytes(6),
    bytes(1),
    fc.constant(cString("vxlan")),
    tie("attributes"),
  ),
  attributes: fc
    .array(fc.tuple(fc.oneof(fc.nat(4), fc.nat(28)), tie("value")), { maxLength: 5 })
    .map((pairs) => join(...pairs.map(([type, value]) => attribute(type, value)))),
}));

test.each([
  ["link", readLink, 16],
  ["address", readLinkAddress, 8],
  ["route", readRoute, 12],
  ["host route", readHostRoute, 12],
  ["nexthop", readNexthop, 8],
  ["neighbour", (body) => [linkOfNeighbour(body), readNeighbour(body)], 12],
  ["connection", readConnection, 4],
  ["generation", readGeneration, 4],
  ["table", readTable, 4],
  ["chain", readChain, 4],
  ["nftables rule", readTableRule, 4],
  ["set", readSet, 4],
  ["list of elements", readElements, 4],
  ...["bitwise", "cmp", "counter", "ct", "immediate", "log", "lookup", "nat", "target", "constructor"].map((kind) => [
    `${kind} expression`,
    (body) => {
      const item = join(attribute(1, cString(kind)), attribute(2, [...body.subarray(1)]));
      return readExpressions(Buffer.from(attribute(1, item))).map(fingerprintOf);
    },
    1,
  ]),
  ["rule", readRule, 12],
  ["failure", (body) => failureIn({ type: 2, flags: 0, sequence: 1, body }, { action: "ask" }), 20],
  ["datagram", parseMessages, 16],
])("any %s from the kernel gives a value or a clear error", (_, read, header) => {
  const outcomes = new Set();
  const length = fc.option(fc.nat(60), { nil: undefined, freq: 2 });
  const property = fc.property(
    fc.constantFrom(2, 7, 10),
    bytes(header - 1),
    attributes,
    length,
    (family, rest, more, end) => {
      try {
        read(Buffer.from([family, ...rest, ...more].slice(0, end)));
        outcomes.add("value");
      } catch (error) {
        if (!(error instanceof AddressError)) expect(error.message).toContain("malformed netlink");
        outcomes.add("error");
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 1000 });
  expect(outcomes.size).toBe(2);
});

test("messages and attributes read back as they were written", () => {
  const values = fc.array(fc.array(fc.nat(255)));
  const property = fc.property(fc.array(values), (all) => {
    const bodies = all.map((list) => join(...list.map((value, type) => attribute(type, value))));
    const datagram = Buffer.from(join(...bodies.map((body, i) => encodeMessage({ type: 16, flags: 0, body }, 0, i))));
    const read = parseMessages(datagram).map(({ body }) =>
      [...parseAttributes(body).values()].map((value) => [...value]),
    );
    expect(read).toEqual(all);
  });
  fc.assert(property, { seed: 1 });
});
