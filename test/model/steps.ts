// Everything that can happen, each with its weight. Ranges are tiny and overlap, so that writers keep colliding.
import { Address, Prefix } from "@podwire/shared/ip";
import { blockName } from "../../controller/api/block.ts";
import { BLOCKS, NODES, PODS, POOLS, STATEFUL_SETS } from "../../controller/api/index.ts";
import type { Machine } from "./machine.ts";
import type { World } from "./world.ts";

const POOL_NAMES = ["first", "second", "third"];
const RANGES = ["10.0.0.0/26", "10.0.0.0/25", "10.0.0.64/26", "10.0.0.128/26", "10.0.0.128/27", "10.0.0.192/26"];
const RANGES_6 = ["fd00::/122", "fd00::/121", "fd00::80/122"];
const STATIC = ["10.0.0.1", "10.0.0.2", "10.0.0.129"];
export const SET = { name: "db", namespace: "red" };
const MAX_PODS = 14;

export const STEPS: [weight: number, step: (world: World) => unknown][] = [
  [60, leaderReconciles],
  [80, agentReconciles],
  [90, requestsLand],
  [50, podArrives],
  [70, pluginAdds],
  [30, podEnds],
  [20, (world) => world.wait(world.chance(8) ? 200_000 : world.below(15_000))],
  [8, nodeJoins],
  [2, nodeIsDeleted],
  [6, poolChanges],
  [2, setChanges],
  [2, pinChanges],
  [4, somethingCrashes],
  [2, watchStallsOrResumes],
];

/** Mostly all the news, at times some of it. */
const hearing = (world: World) => (behind: number) => (world.chance(60) ? behind : world.below(behind + 1));

function leaderReconciles(world: World) {
  const leader = world.pick(world.leaders);
  if (world.chance(80))
    leader.view.catchUp((behind, plural) => (plural === leader.deafTo ? 0 : hearing(world)(behind)));
  leader.hasListedPods ||= world.chance(30);
  return leader.reconcile();
}

function watchStallsOrResumes({ leaders, pick }: World) {
  pick(leaders).deafTo = pick([BLOCKS, BLOCKS, POOLS, PODS, undefined])?.plural;
}

function agentReconciles(world: World) {
  const machine = world.pick(world.machines);
  if (world.chance(80)) machine.view.catchUp(hearing(world));
  machine.reconcile();
}

function requestsLand({ underWay, below, chance }: World) {
  for (let count = below(underWay.length + 2); count > 0 && underWay.length > 0; count--) {
    const [land] = underWay.splice(below(underWay.length), 1);
    if (chance(90)) land();
  }
}

function podArrives({ store, machines, pick, below, chance, newId }: World) {
  const machine = pick(machines);
  if (machine.sandboxes.length >= MAX_PODS || !store.get(NODES, machine)) return;
  const key = newId();
  const sticky = chance(20);
  const ip = !sticky && chance(15) ? pick(STATIC) : undefined;
  const ordinal = below(3);
  const pod = sticky ? { ...SET, name: `${SET.name}-${ordinal}` } : { name: key, namespace: pick(["red", "blue"]) };
  if (sticky && (store.get(PODS, pod) || ordinal >= (store.get(STATEFUL_SETS, SET)?.spec.replicas ?? 0))) return;
  const pool = chance(15) ? pick(POOL_NAMES) : undefined;
  const annotations = { "podwire.io/ip": ip, "podwire.io/sticky": String(sticky), "podwire.io/pool": pool };
  const metadata = { ...pod, uid: key, annotations, ownerReferences: [{ kind: "StatefulSet", name: SET.name }] };
  if (sticky || ip) store.put(PODS, { metadata, spec: { nodeName: machine.name } });
  const staticAddresses = ip ? [Address.parse(ip)] : [];
  machine.sandboxes.push({ key, request: { pod, pool, sticky, staticAddresses, addresses: [] } });
}

function pluginAdds({ machines, pick, chance }: World) {
  const machine = pick(machines);
  for (const sandbox of machine.sandboxes) if (!sandbox.addresses && chance(70)) machine.add(sandbox, chance(80));
}

/** A pod's object and its sandbox end apart, as they do when a pod is deleted by force. */
function podEnds({ store, machines, pick, chance }: World) {
  const machine = pick(machines);
  for (const sandbox of machine.sandboxes) if (chance(25)) machine.end(sandbox, chance(85));
  for (const pod of store.latest(PODS).values()) if (chance(12)) store.remove(PODS, pod);
}

export function register({ store, pick, chance, below }: World, { name }: Machine) {
  const spec = chance(15) ? { podCIDRs: [`10.0.0.${16 * below(12)}/28`] } : {};
  store.put(NODES, { metadata: { name, labels: { zone: pick(["east", "west"]) } }, spec });
}

function nodeJoins(world: World) {
  const machine = world.pick(world.machines);
  if (!world.store.get(NODES, machine)) register(world, machine);
}

function nodeIsDeleted({ store, machines, pick, now }: World) {
  const machine = pick(machines);
  store.remove(NODES, machine);
  machine.goneSince ??= now;
}

export function poolChanges({ store, pick, chance, below }: World) {
  const name = pick(POOL_NAMES);
  if (chance(12)) return store.remove(POOLS, { name });
  const ranges = () => {
    const cidr = pick(RANGES);
    const ipv6 = chance(30) ? { cidrs: [pick(RANGES_6)], blockSize: pick([124, 125]) } : undefined;
    return { ipv4: { cidrs: [cidr], blockSize: pick([28, 29]) }, ipv6, static: [Prefix.parse(cidr).resize(29)] };
  };
  const edit = pick([
    ranges,
    ranges,
    () => ({ state: pick(["Active", "Active", "Disabled", "Draining"]) }),
    () => ({ priority: below(3), maxBlocksPerNode: 1 + below(4) }),
    () => ({ exclude: chance(50) ? [`10.0.0.${below(256)}/32`] : [] }),
    () => ({ nodeSelector: chance(50) ? { matchLabels: { zone: "east" } } : {} }),
    () => ({ namespaceSelector: chance(50) ? { matchLabels: { team: "red" } } : {} }),
    () => ({ masquerade: pick([true, false, "unreadable"]) }),
  ]);
  store.put(POOLS, { metadata: { name }, spec: { ...(store.get(POOLS, { name })?.spec ?? ranges()), ...edit() } });
}

export function setChanges({ store, chance, below }: World) {
  if (chance(15)) store.remove(STATEFUL_SETS, SET);
  else store.put(STATEFUL_SETS, { metadata: SET, spec: { replicas: 1 + below(3) } });
}

function pinChanges({ store, machines, pick, chance, below }: World) {
  const blocks = store
    .latest(BLOCKS)
    .values()
    .filter(({ claim }) => !claim);
  const old = pick(blocks.filter(({ pinned }) => pinned));
  if (old && chance(60))
    return store.put(BLOCKS, { metadata: { name: blockName(old.cidr) }, spec: { ...old, pinned: false } });
  const cidr = Prefix.of(Address.parse(`10.0.0.${below(256)}`), pick([28, 29, 30]));
  const spec = blocks.find((block) => block.cidr.equals(cidr)) ?? { cidr, node: pick(machines).name };
  store.put(BLOCKS, { metadata: { name: blockName(cidr) }, spec: { ...spec, pinned: true } });
}

function somethingCrashes(world: World) {
  const [leader, machine] = [world.pick(world.leaders), world.pick(world.machines)];
  if (world.chance(30)) {
    leader.view.catchUp();
    leader.hasListedPods = false;
  } else if (world.chance(80)) {
    machine.view.catchUp();
    machine.reconcile(world.below(3));
    machine.restartAgent();
  } else {
    world.reboot(machine);
  }
}
