import { expect } from "vitest";
import { countArrivals, type Scope } from "../../support/index.ts";
import { converse, type Site } from "./site.ts";

const TRIPS = 100;

/** Checks that a path carries both protocols in both families, and that netfilter sees few of their packets. */
export async function expectFast(scope: Scope, { from, via, addresses, port, seen }: Site["paths"]["VXLAN"]) {
  const usual = await countArrivals(
    scope,
    via.namespace,
    "meta l4proto { tcp, udp } th dport != { 4789, 28791, 9277 } iif != lo",
  );
  for (const [family, address] of addresses.entries()) {
    for (const protocol of ["tcp", "udp"]) {
      const { ask, repeat } = await converse(scope, from, protocol, address, port);
      const before = await usual();
      await repeat(TRIPS);
      expect(await ask()).toBe(seen[family]);
      expect((await usual()) - before, `${protocol} to ${address}`).toBeLessThan(TRIPS / 2);
    }
  }
}
