import assert from "node:assert/strict";
import { BLOCKS, NODES, PODS, POOLS, STATEFUL_SETS } from "../../controller/api/index.ts";
import { everyAddressIsLeased, noAddressIsHeldTwice, nothingIsLeaked } from "./checks.ts";
import { poolChanges, register, STEPS, setChanges } from "./steps.ts";
import { QUARANTINE_MS, type World } from "./world.ts";

const DECK = STEPS.flatMap(([weight, step]) => Array(weight).fill(step));
const MAX_ROUNDS = 40;

function checkSafety(world: World): void {
  noAddressIsHeldTwice(world);
  everyAddressIsLeased(world);
  assert.equal(world.fenced, 0, "an agent cuts off a pod that has a right to its address");
}

export function found(world: World): void {
  for (const machine of world.machines) register(world, machine);
  for (const change of [poolChanges, poolChanges, setChanges]) change(world);
}

export async function wander(world: World, steps: number, check: (world: World) => void): Promise<void> {
  for (let step = 0; step < steps; step++) {
    await world.pick(DECK)(world);
    check(world);
  }
}

/** Lets one leader and the agents work with no fault until every timer has run out and nothing more is written. */
export async function settle(world: World): Promise<void> {
  const [leader] = world.leaders;
  leader.hasListedPods = true;
  for (let round = 0, quiet = 0; quiet < 3; round++) {
    assert(round < MAX_ROUNDS, "the cluster does not converge");
    const before = world.store.version;
    world.landAll();
    leader.view.catchUp();
    await leader.reconcile();
    world.landAll();
    for (const machine of world.machines) {
      machine.view.catchUp();
      machine.reconcile();
      for (const sandbox of machine.sandboxes) if (!sandbox.addresses) machine.add(sandbox, true);
      machine.reconcile();
    }
    world.landAll();
    checkSafety(world);
    quiet = world.store.version === before ? quiet + 1 : 0;
    if (quiet > 0) world.wait(QUARANTINE_MS);
  }
  nothingIsLeaked(world);
}

/** Whatever came before: with one good pool every ordinary pod starts, and with no pods each node keeps one block. */
async function windDown(world: World): Promise<void> {
  const { store, machines } = world;
  for (const pool of store.latest(POOLS).values()) store.remove(POOLS, pool);
  for (const { object } of store.latest(BLOCKS).entries.values()) {
    store.put(BLOCKS, { ...object, spec: { ...object.spec, pinned: false } });
  }
  store.put(POOLS, { metadata: { name: "last" }, spec: { ipv4: { cidrs: ["10.1.0.0/22"], blockSize: 29 } } });
  for (const machine of machines) if (!store.get(NODES, machine)) register(world, machine);
  await settle(world);
  for (const machine of machines) {
    for (const sandbox of machine.sandboxes) {
      const { pool, sticky, staticAddresses } = sandbox.request;
      assert(sandbox.addresses || pool || sticky || staticAddresses.length > 0, `a pod on ${machine.name} still waits`);
      machine.end(sandbox, world.chance(50));
    }
  }
  for (const kind of [PODS, STATEFUL_SETS]) {
    for (const { object } of store.latest(kind).entries.values()) store.remove(kind, object.metadata);
  }
  await settle(world);
  const held = store
    .latest(BLOCKS)
    .values()
    .map(({ node, pool }) => `${node} ${pool}`);
  assert.deepEqual(
    held.sort(),
    machines.map(({ name }) => `${name} last`),
  );
}

/** One history: periods of disorder, after each of which the cluster converges. */
export async function live(world: World, periods: number, steps: number): Promise<void> {
  found(world);
  for (let period = 0; period < periods; period++) {
    await wander(world, steps, checkSafety);
    await settle(world);
  }
  await windDown(world);
}
