import { AddressSet, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { Table } from "../../../controller/agent/kernel/nftables/compile/source.ts";
import { Namespace, nft, testScope } from "../../support/index.ts";
import { listing, reconcilerIn, scriptFor } from "../../support/nftables.ts";

const small = fc.integer({ min: 0, max: 7 });
const prefix = fc.oneof(
  {
    weight: 20,
    arbitrary: fc
      .tuple(small, fc.integer({ min: 22, max: 24 }))
      .map(([n, length]) => `10.0.${(n >> (24 - length)) << (24 - length)}.0/${length}`),
  },
  { weight: 1, arbitrary: fc.constantFrom("0.0.0.0/0", "255.255.255.255/32", "0.0.0.0/32") },
);
const table = fc
  .tuple(fc.array(prefix, { maxLength: 5 }), fc.uniqueArray(fc.tuple(small, small), { selector: ([key]) => key }))
  .map(
    ([ranges, ports]): Table => ({
      name: "edited",
      chains: {},
      sets: {
        ranges: {
          declaration: "type ipv4_addr; flags interval",
          elements: AddressSet.of(ranges.map((text) => Prefix.parse(text)))
            .prefixes()
            .map(String),
        },
        ports: {
          declaration: "type inet_proto . inet_service : ipv4_addr",
          elements: ports.map(([key, value]) => `6 . ${key + 1} : 10.0.0.${value}`),
        },
      },
    }),
  );

test("editing a table's elements leaves what writing it whole would", async () => {
  const scope = testScope();
  const [edited, written] = [await Namespace.create(scope), await Namespace.create(scope)];
  const restarted = await Namespace.create(scope);
  const reconciler = reconcilerIn(edited, "edited");
  const [first, ...rest] = fc.sample(table, { seed: 1, numRuns: 30 });
  await reconciler.converge(first);
  for (const after of rest) {
    expect(["edited", "nothing"]).toContain(await reconciler.converge(after));
    await reconcilerIn(restarted, "edited").converge(after);
    await nft(written, scriptFor(after));
    const expected = await listing(written);
    expect(await listing(edited)).toEqual(expected);
    expect(await listing(restarted)).toEqual(expected);
  }
});
