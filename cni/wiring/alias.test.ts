import fc from "fast-check";
import { expect, test } from "vitest";
import { formatAlias, parseAlias } from "./alias.ts";

test("an alias fits the kernel's limit and keeps its addresses, whatever the names hold", () => {
  const name = fc.oneof(fc.string({ maxLength: 300, size: "max" }), fc.constantFrom("a ip=10.9.9.9", "é", "web"));
  const details = fc.record({ containerId: name, ifname: name, pod: fc.record({ namespace: name, name }) });
  const addresses = ["100.100.100.100", "fd00:1111:2222:3333:4444:5555:6666:7777"];
  const property = fc.property(fc.integer({ min: 1, max: 300 }), details, (length, given) => {
    const network = "n".repeat(length);
    const alias = formatAlias(network, addresses, given);
    expect(Buffer.byteLength(alias)).toBeLessThanOrEqual(255);
    const read = parseAlias(network, alias);
    expect(read.addresses).toEqual(addresses);
    expect([given.containerId, undefined]).toContain(read.details.containerId);
    expect(parseAlias(`${network}n`, alias)).toBeUndefined();
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each([undefined, "", "uplink", "podwire/2 network=pods ip=10.0.0.2", "podwire/1 network=pods ip=nonsense"])(
  "the alias %j names no owner",
  (alias) => expect(parseAlias("pods", alias)).toBeUndefined(),
);
