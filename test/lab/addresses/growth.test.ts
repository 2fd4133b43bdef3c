import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { BLOCKS, POOLS } from "../../../controller/api/index.ts";
import { callPlugin, echoServer, eventually, Namespace, probe, testScope } from "../../support/index.ts";
import { nameOf } from "./operator.ts";
import { addPodSoon, addPods, ipamOf, refusal, routeOf, startSite } from "./site.ts";

const TRY_AGAIN = 11;

test("a node grows before it runs out, serves a burst, and gives back all but its first block and a pinned one", async () => {
  const site = await startSite(
    testScope(),
    "--cluster-cidr=10.244.0.0/24,fd00:10:244::/56 --block-size=29,64",
    "--block-grace=1s --cooldown=0s",
  );
  const a = await site.startNode("a");
  const b = await site.startNode("b");
  const pods = await addPods(a, 4);
  await site.expectPublished("a", "10.244.0.0/29,10.244.0.16/29,fd00:10:244::/64");

  // More than its blocks hold, so some must wait for the next.
  pods.push(...(await addPods(a, 9)));
  expect(new Set(pods.flatMap(({ addresses }) => addresses)).size).toBe(26);
  const far = pods.find(({ addresses }) => addresses[0] === "10.244.0.26");
  await echoServer(far);
  await eventually(() => probe(b.namespace, "tcp", "10.244.0.26"));

  await site.editSpec(BLOCKS, nameOf("10.244.0.16/29"), { pinned: true });
  await Promise.all(pods.map((pod) => pod.del()));
  await site.expectPublished("a", "10.244.0.0/29,10.244.0.16/29,fd00:10:244::/64");
  for (const node of [a, b])
    await eventually(async () => expect(await routeOf(node, "10.244.0.24/29")).toBeUndefined());
});

test("a node at its cap answers code 11, leaves the pool to others, and grows when the cap is raised", async () => {
  const site = await startSite(testScope(), "--cluster-cidr=10.244.0.0/28 --block-size=30");
  await eventually(() => site.editSpec(POOLS, "default", { maxBlocksPerNode: 2 }));
  const a = await site.startNode("a");
  await addPods(a, 2);
  expect(await refusal(a, "third")).toMatchObject({
    code: TRY_AGAIN,
    msg: "no free address on this node in pool default",
    details: expect.stringContaining("maxBlocksPerNode"),
  });
  expect((await site.blocks()).map(({ node }) => node)).toEqual(["a", "a"]);
  await site.editSpec(POOLS, "default", { maxBlocksPerNode: 3 });
  expect((await addPodSoon(a, "third")).addresses).toEqual(["10.244.0.10"]);
});

test("with the controller down, pods fill the node's blocks, and the next gets code 11", async () => {
  const site = await startSite(testScope(), "--cluster-cidr=10.244.0.0/24 --block-size=29");
  const a = await site.startNode("a");
  await site.controller.stop();
  await addPods(a, 5);
  expect((await refusal(a, "sixth")).code).toBe(TRY_AGAIN);
  site.startController();
  expect((await addPodSoon(a, "sixth")).addresses).toEqual(["10.244.0.10"]);
});

test("a freed address cools down while another is free, and no longer; a runtime may name one", async () => {
  const site = await startSite(testScope(), "--cluster-cidr=10.244.0.0/29 --block-size=29");
  const a = await site.startNode("a");
  const first = await a.addPod("first");
  await first.del();

  const named = await a.addPod("named", { runtimeConfig: { ips: ["10.244.0.6/29"] } });
  expect(named.addresses).toEqual(["10.244.0.6"]);
  const { plugins, ...network } = JSON.parse(readFileSync(a.conflist, "utf8"));
  const call = { pod: await Namespace.create(site.scope), env: { CNI_ARGS: "IP=10.244.0.5" } };
  const { output } = await callPlugin(a.namespace, "ADD", { ...network, ...plugins[0] }, call);
  expect(output.ips[0].address).toMatch(/^10\.244\.0\.5\//);
  expect((await refusal(a, "twin", { runtimeConfig: { ips: ["10.244.0.6"] } })).msg).toBe("10.244.0.6 is taken");
  expect((await refusal(a, "stray", { runtimeConfig: { ips: ["10.244.1.6"] } })).msg).toMatch(/is outside/);

  const later = [await a.addPod("one"), await a.addPod("two"), await a.addPod("three")];
  expect(later.flatMap(({ addresses }) => addresses)).toEqual(["10.244.0.3", "10.244.0.4", ...first.addresses]);
  await eventually(async () => expect((await ipamOf(a)).usage.ipv4).toEqual({ total: "5", used: "5", free: "0" }));
});

test("a pool that is disabled, deleted and made again under live pods keeps them reachable", async () => {
  const site = await startSite(testScope(), "--cluster-cidr=10.244.0.0/24 --block-size=28");
  const a = await site.startNode("a");
  const b = await site.startNode("b");
  const old = await a.addPod("old");
  await echoServer(old);
  await site.editSpec(POOLS, "default", { state: "Disabled" });
  expect((await a.addPod("disabled")).addresses).toEqual(["10.244.0.3"]);

  await site.addPool("next", { ipv4: { cidrs: ["10.245.0.0/23"] }, priority: -1 });
  await site.remove(POOLS, "default");
  await eventually(async () => expect(await site.holders()).not.toHaveProperty(["10.244.0.16/28"]));
  await eventually(async () => expect((await ipamOf(a)).blocks[0]).toMatchObject({ phase: "Recalled", used: 2 }));
  const client = await addPodSoon(b, "client");
  expect(client.addresses[0]).toMatch(/^10\.245\./);
  expect((await addPodSoon(a, "drained")).addresses[0]).toMatch(/^10\.245\./);
  expect(await eventually(() => probe(client, "tcp", old.addresses[0]))).toBe(client.addresses[0]);

  await site.addPool("again", { ipv4: { cidrs: ["10.244.0.0/24"], blockSize: 26 } });
  const again = { annotations: { "podwire.io/pool": "again" } };
  expect((await addPodSoon(b, "again", again)).addresses[0]).toMatch(/^10\.244\.0\.(66|130)$/);
  await eventually(async () => expect((await ipamOf(a)).blocks[0]).toMatchObject({ phase: "Active", pool: "again" }));
  expect((await addPodSoon(a, "again", again)).addresses).toEqual(["10.244.0.4"]);
});
