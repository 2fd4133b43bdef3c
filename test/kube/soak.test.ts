import { expect, test } from "vitest";
import { findDuplicates } from "../soak/checks.ts";
import { FAULTS } from "../soak/faults.ts";
import { soak } from "../soak/soak.ts";
import { Namespace, testScope, veth } from "../support/index.ts";

test("one round of every fault duplicates no address, leaks nothing and breaks no connection", async () => {
  const { tally } = await soak(testScope(), { seed: 1, seconds: 20 });
  expect(tally).toMatchObject({ duplicates: [], leaks: [], failures: [] });
  expect(tally.of("faults")).toBe(FAULTS.length);
  expect(tally.of("ADD")).toBeGreaterThan(20);
});

test("the soak would notice an address in two pods", async () => {
  const pods = await Promise.all(["a", "b"].map((name) => Namespace.create(testScope(), name)));
  const [a, b] = pods.map((namespace) => ({ namespace, name: "eth0", addresses: ["10.244.0.2/32"] }));
  await veth(a, b);
  await expect.poll(() => findDuplicates(pods), { timeout: 5000 }).toEqual([expect.stringContaining("10.244.0.2")]);
});
