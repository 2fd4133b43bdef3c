import assert from "node:assert/strict";
import { Address } from "@podwire/shared/ip";
import { findOverlaps } from "../../controller/api/block.ts";
import { BLOCKS, NODES, PODS, STATEFUL_SETS } from "../../controller/api/index.ts";
import { SET } from "./steps.ts";
import type { World } from "./world.ts";

const liveAddresses = ({ machines }: World) =>
  machines.flatMap(({ name, sandboxes }) =>
    sandboxes.flatMap(({ addresses = [] }) => addresses.map((address) => ({ name, address }))),
  );

export function noAddressIsHeldTwice(world: World): void {
  const holders = new Map<string, string>();
  for (const { name, address } of liveAddresses(world)) {
    assert(!holders.has(address), `${address} is held twice, on ${holders.get(address)} and on ${name}`);
    holders.set(address, name);
  }
}

/** Stronger than the last: it fails as soon as a duplicate has become possible. */
export function everyAddressIsLeased(world: World): void {
  const leased = world.store
    .latest(BLOCKS)
    .values()
    .filter(({ lease }) => lease);
  for (const { name, address } of liveAddresses(world)) {
    const isCovered = leased.some(({ node, cidr }) => node === name && cidr.contains(Address.parse(address)));
    assert(isCovered, `${address} is live on ${name}, outside its leases`);
  }
}

/** Once converged, every allocation has a pod, and every block a reason to exist. */
export function nothingIsLeaked(world: World): void {
  const { store, machines } = world;
  const blocks = store.latest(BLOCKS).values();
  const live = liveAddresses(world).map(({ address }) => Address.parse(address));
  const overlaps = findOverlaps(blocks.filter(({ lease }) => lease));
  assert.equal(overlaps.size, 0, "leased blocks still overlap");
  for (const { cidr, node, phase, pinned, claim } of blocks) {
    if (pinned || live.some((address) => cidr.contains(address))) continue;
    const owner =
      claim && (store.get(PODS, { ...claim, name: claim.pod }) ?? (claim.statefulSet && store.get(STATEFUL_SETS, SET)));
    const isFrozen =
      claim &&
      store
        .latest({ plural: "addresspools" })
        .values()
        .some(({ problem }) => problem);
    const isWanted = claim ? owner || isFrozen : phase === "Active" && store.get(NODES, { name: node });
    assert(isWanted, `${cidr} is ${phase} on ${node}, for nobody`);
  }
  for (const { name, entries, sandboxes } of machines) {
    const node = store.latest(NODES).get(name);
    const running = sandboxes.filter(({ addresses }) => addresses).map(({ key }) => key);
    assert.deepEqual([...entries.allocations.keys()].sort(), running.sort(), `${name} has allocations with no pod`);
    if (!node) continue;
    assert.deepEqual(node.report.released, [], `${name} gave back blocks that nobody took`);
    const own = blocks.filter((block) => block.node === name && block.lease && !block.claim);
    assert.deepEqual(node.published?.split(",").sort() ?? [], own.map(({ cidr }) => String(cidr)).sort());
  }
}
