import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { storedNetworks } from "@podwire/cni/networks";
import { beforeAll, describe, expect, test } from "vitest";
import { BLOCKS, NETWORKS, NODES, POOLS } from "../../../controller/api/index.ts";
import { listAll } from "../../../controller/store/list.ts";
import { eventually, PODWIRE, probe, startFlow, suiteScope, testScope } from "../../support/index.ts";
import { expectTraffic, kernelObjects, linksIn } from "./inspect.ts";
import { expectNoTrace, type NetworkLab, startNetworkLab } from "./lab.ts";

// The shared lab has a Network of each type, with a member on each node. Each test leaves it so.
const scope = suiteScope();
type Members = Record<string, Awaited<ReturnType<NetworkLab["join"]>>[]>;
const TYPES = ["routed", "bridged", "wire"];
const specOf = (type: string) => {
  const n = 80 + TYPES.indexOf(type);
  return { type, pool: { ipv4: `10.${n}.0.0/24`, ipv6: `fd00:${n}::/64` } };
};
let lab: NetworkLab;
let numbers: Record<string, number>;
let pods: Members;

const namesOf = async (kind, { store } = lab) => (await listAll(store, kind)).map(({ metadata }) => metadata.name);
const messageOf = async (name: string) => (await lab.statusOf(name)).conditions[0].message;

async function expectEveryNetwork(members = pods) {
  for (const type of TYPES) await expectTraffic(members[type][0], members[type][0].extra, members[type][1].extra);
}

async function remove(kind, name: string, { store } = lab) {
  await eventually(async () =>
    store.delete(kind, { name }, (await store.get(kind, { name })).metadata.resourceVersion),
  );
}

/** Gives their numbers, by type. */
async function createNetworks(lab: NetworkLab): Promise<Record<string, number>> {
  return Object.fromEntries(await Promise.all(TYPES.map(async (type) => [type, await lab.create(type, specOf(type))])));
}

/** Gives each Network a member on each node, and checks that they talk. */
async function joinNetworks(lab: NetworkLab): Promise<Members> {
  const pods: Members = {};
  for (const type of TYPES) {
    pods[type] = await Promise.all([lab.a, lab.b].map((node) => lab.join(node, `${type}-${node.name}`, type)));
  }
  await expectEveryNetwork(pods);
  return pods;
}

beforeAll(async () => {
  lab = await startNetworkLab(scope);
  numbers = await createNetworks(lab);
  pods = await joinNetworks(lab);
});

test("Networks leave no trace before their first member, nor after their deletion or cleanup", {
  timeout: 300_000,
}, async () => {
  const lab = await startNetworkLab(testScope());

  // With no Network, neither the agent nor the plugin runs their code.
  await expectNoTrace(lab.a);
  expect((await lab.a.ask("/metrics")).body).not.toContain("podwire_agent_networks");
  const bundle = (part: string) => readFileSync(join(PODWIRE, `../bundles/${part}.cjs`), "utf8");
  expect([bundle("plugin").includes("pw-br"), bundle("networks").includes("pw-br")]).toEqual([false, true]);

  // A node with no member has no kernel object of a Network, and no store for a DEL to open.
  await createNetworks(lab);
  await eventually(() => existsSync(`${lab.a.stateDir}/networks/notice.json`));
  expect((await lab.a.ask("/metrics")).body).toContain("podwire_agent_networks");
  expect(await kernelObjects(lab.a.namespace)).toEqual([]);
  expect(storedNetworks(lab.a.stateDir)).toEqual([]);
  const pods = await joinNetworks(lab);

  // A Network in use is not deleted, and one that is removed by force carries nothing.
  expect(await lab.podwire(["delete", "network", "routed"])).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining("network/routed is not deleted: it has attachments on a, b"),
  });
  await remove(NETWORKS, "routed", lab);
  const [near, far] = pods.routed;
  await eventually(async () => expect((await near.ipJson("link show net1"))[0].flags).toContain("NO-CARRIER"));
  await expect(probe(near, "udp", far.extra[0], { timeoutMs: 300 })).rejects.toThrow();
  await expectTraffic(near, near.addresses, far.addresses);

  // Deleting the Networks leaves no kernel object, file, pool or block, and frees their numbers.
  for (const pod of Object.values(pods).flat()) {
    expect(await pod.del()).toMatchObject({ exitCode: 0, stdout: "" });
    expect(await linksIn(pod)).toEqual(["lo"]);
  }
  await eventually(async () => (await lab.podwire(["delete", "networks", "bridged", "wire"])).exitCode === 0);
  for (const node of [lab.a, lab.b]) await expectNoTrace(node);
  await eventually(async () => expect(await namesOf(POOLS, lab)).toEqual(["default"]));
  expect((await namesOf(BLOCKS, lab)).filter((name) => !name.includes("244"))).toEqual([]);
  expect(await lab.create("again", specOf("bridged"))).toBe(112001);

  // Cleanup removes a Network's objects, and a TAP that would outlive them.
  const pod = await lab.join(lab.a, "vm", "again:tap");
  await lab.a.agent().stop();
  await lab.a.namespace.run([PODWIRE, "cleanup", ...lab.a.dirFlags]);
  await expectNoTrace(lab.a);
  expect(await linksIn(pod)).toEqual(["lo"]);
  expect(existsSync(lab.a.stateDir) ? readdirSync(lab.a.stateDir) : []).toEqual([]);
});

describe("with the controller stopped, the agent puts back", () => {
  // Link indexes change, and learnt entries come and go.
  const held = async () =>
    (await kernelObjects(lab.a.namespace))
      .filter((line) => !/^\d+: | dev pw[0-9a-v]{12} master |^(fe80|ff00|local|anycast|multicast)/.test(line))
      .filter((line) => !/ (master|dst) /.test(line) || /permanent|static/.test(line))
      .sort();
  const ip = (...lines: string[]) => lab.a.namespace.ip(...lines);
  let before: string[];

  beforeAll(async () => {
    await lab.controller.stop();
    before = await held();
    return () => {
      lab.controller = lab.startController();
    };
  });

  test.each([
    ["bridges", () => ip(`link delete pw-br${numbers.bridged}`, `link delete pw-br${numbers.wire}`)],
    ["tunnels", () => ip(...TYPES.map((type) => `link delete pw-vx${numbers[type]}`))],
    [
      "routes",
      () => lab.a.namespace.run(["sh", "-c", `for v in 4 6; do ip -$v route flush table ${numbers.routed}; done`]),
    ],
    ["rules", () => ip(...TYPES.map((type) => `rule delete lookup ${numbers[type]}`))],
    ["neighbours", () => ip(`neighbour flush dev pw-br${numbers.bridged} nud permanent`)],
    [
      "FDB entries",
      () => {
        const entries = before.flatMap(
          (line) => /^\S+ dev pw-vx\d+ (dst \S+ self|sticky master)/.exec(line)?.[0] ?? [],
        );
        const input = entries.map((entry) => `fdb delete ${entry.replace("sticky ", "")}\n`).join("");
        expect(entries.length).toBeGreaterThan(58);
        return lab.a.namespace.run(["bridge", "-batch", "-"], { input });
      },
    ],
    ["the firewall", () => lab.a.namespace.run(["nft", "flush ruleset"])],
  ])("%s", async (_, damage) => {
    // The agent stands still, so that the damage is seen to be one.
    const { pid } = lab.a.agent();
    process.kill(pid, "SIGSTOP");
    try {
      await damage();
      expect(await held()).not.toEqual(before);
    } finally {
      process.kill(pid, "SIGCONT");
    }
    await eventually(async () => expect(await held()).toEqual(before), 30_000);
    await expectEveryNetwork();
  });
});

test("an agent that restarts with its state deleted loses no packet, and gives no address twice", async () => {
  const flows = await Promise.all(TYPES.map((type) => startFlow(pods[type][0], pods[type][1].extra[0])));
  await lab.a.agent().stop("SIGKILL");
  rmSync(lab.a.stateDir, { recursive: true });
  await lab.a.startAgent();
  const late = await lab.join(lab.a, "late", "bridged");
  for (const flow of flows) expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
  expect(late.extra).not.toContain(pods.bridged[0].extra[0]);
  await late.del();
});

test("a Network's pool and blocks that are deleted come back as they were", async () => {
  const list = async () => [
    ...(await listAll(lab.store, POOLS)).map(({ metadata, status }) => `${metadata.name} ${status?.cidrs}`),
    ...(await listAll(lab.store, BLOCKS)).map(({ spec }) => `${spec.cidr} ${spec.node} ${spec.pool}`),
  ];
  const before = await list();
  for (const name of await namesOf(POOLS)) if (name !== "default") await remove(POOLS, name);
  for (const name of await namesOf(BLOCKS)) if (!name.includes("244")) await remove(BLOCKS, name);
  await eventually(async () => expect(await list()).toEqual(before), 30_000);
  await expectEveryNetwork();
});

test("a Network with a flawed route, or that cannot be read, keeps its members, through a restart too", async () => {
  const respecify = (name: string, spec: object) =>
    eventually(async () => lab.store.replace(NETWORKS, { ...(await lab.store.get(NETWORKS, { name })), spec }));
  testScope().defer(async () => {
    for (const type of ["routed", "bridged"]) await respecify(type, specOf(type));
    for (const { stateDir } of [lab.a, lab.b]) {
      await eventually(() =>
        expect(readFileSync(`${stateDir}/networks/notice.json`, "utf8")).not.toContain("is not ready"),
      );
    }
    await expectEveryNetwork();
  });
  const [near, far] = pods.routed;
  await respecify("routed", { ...specOf("routed"), routes: [{ to: `${far.extra[0]}/32`, via: near.extra[0] }] });
  await respecify("bridged", { type: "broken" });
  await lab.b.agent().stop();
  rmSync(`${lab.b.stateDir}/networks/notice.json`);
  await lab.b.startAgent();
  for (const { stateDir } of [lab.a, lab.b]) {
    await eventually(() =>
      expect(readFileSync(`${stateDir}/networks/notice.json`, "utf8").match(/is not ready/g)).toHaveLength(2),
    );
  }
  await expectEveryNetwork();
  await eventually(async () =>
    expect(await lab.statusOf("bridged")).toMatchObject({ attachments: 2, conditions: [{ status: "False" }] }),
  );
});

test("a range belongs to the Network or the pool that had it first", async () => {
  const pools = await namesOf(POOLS);
  await lab.apply("over-pods", { type: "routed", pool: { ipv4: "10.244.7.0/24" } });
  await lab.apply("over-routed", { type: "bridged", pool: { ipv4: "10.80.0.0/25" } });
  await lab.store.create(POOLS, { metadata: { name: "late" }, spec: { ipv4: { cidrs: ["10.81.0.0/16"] } } });
  await eventually(async () => {
    expect(await messageOf("over-pods")).toMatch(/overlaps 10.244.0.0\/16 of pool default/);
    expect(await messageOf("over-routed")).toMatch(/overlaps 10.80.0.0\/24/);
    expect((await lab.store.get(POOLS, { name: "late" })).status.conditions[0].message).toMatch(
      /overlaps 10.81.0.0\/24/,
    );
  });
  await remove(POOLS, "late");
  expect((await lab.podwire(["delete", "networks", "over-pods", "over-routed"])).exitCode).toBe(0);
  expect((await lab.store.get(NODES, { name: "a" })).metadata.annotations["podwire.io/pod-cidrs"]).not.toMatch(/10\.8/);
  await eventually(async () => expect(await namesOf(POOLS)).toEqual(pools));
});
