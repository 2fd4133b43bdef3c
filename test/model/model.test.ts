// Random histories through the real decisions of the controller, the agent and the plugin.
// MODEL_SEEDS=1000 tries more of them.
import { expect, test } from "vitest";
import { noAddressIsHeldTwice } from "./checks.ts";
import { found, live, wander } from "./run.ts";
import { World } from "./world.ts";

const seeds = Array.from({ length: Number(process.env.MODEL_SEEDS ?? 8) }, (_, index) => index + 1);

test.each(seeds)("in 3,000 steps from seed %i no address is held twice, and none leaks", async (seed) => {
  const world = new World(seed);
  await live(world, 3, 1000);
  expect(world.tally.ordinary).toBeGreaterThan(0);
  expect(world.tally.static + world.tally.sticky).toBeGreaterThan(0);
  expect(world.store.conflicts).toBeGreaterThan(0);
});

test("without the atomic claim, an address is held twice", async () => {
  // Nodes' reports keep a stale leader off most blocks, so it takes about a dozen histories.
  async function everySeed() {
    for (let seed = 1; seed <= 200; seed++) {
      const world = new World(seed, { atomicClaim: false });
      found(world);
      await wander(world, 3000, noAddressIsHeldTwice);
    }
  }
  await expect(everySeed()).rejects.toThrow(/is held twice/);
}, 300_000);
