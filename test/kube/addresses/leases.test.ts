import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { BLOCKS, NODES } from "../../../controller/api/index.ts";
import { LEASES } from "../../../controller/runtime/lease.ts";
import { nameOf } from "../../lab/addresses/operator.ts";
import { eventually, PODWIRE, start, suiteScope, testScope } from "../../support/index.ts";
import { lossyProxy } from "./lossy-proxy.ts";
import { type Plane, startPlane } from "./plane.ts";

const scope = suiteScope();
let plane: Plane;

beforeAll(async () => {
  plane = await startPlane(scope);
});
beforeEach(() => plane.clear());

/** Waits until each node has one block, which its annotation names, and there is no other. */
const expectOneEach = (names: string[]) =>
  eventually(async () => {
    const blocks = await plane.blocks();
    expect(blocks.map(({ node }) => node).sort()).toEqual(names.toSorted());
    for (const { node, cidr } of blocks) expect(await plane.published(node)).toBe(cidr);
  }, 30_000);

test("a node gets a block of each family, which is leased once its agent reports", async () => {
  await plane.addNode("a", { address: "198.51.100.7" });
  const controller = plane.startController("--cluster-cidr 10.244.0.0/16,fd00:10:244::/56");
  await plane.expectPublished("a", "10.244.0.0/24,fd00:10:244::/64");
  await plane.expectBlocks({ "10.244.0.0/24": "a Reserved", "fd00:10:244::/64": "a Reserved" });
  await plane.report("a", { addresses: ["198.51.100.7/24"], mode: "vxlan" });
  await plane.expectBlocks({ "10.244.0.0/24": "a Active", "fd00:10:244::/64": "a Active" });
  expect((await plane.block("10.244.0.0/24")).peer).toEqual({ addresses: ["198.51.100.7/24"], mode: "vxlan" });
  for (const { metadata } of await plane.list(BLOCKS)) expect(metadata).not.toHaveProperty("managedFields");
  expect(await plane.kubectl(["get", "addressblocks", "--field-selector=spec.node=a"])).toMatch(
    /^NAME +CIDR +POOL +NODE +PHASE +POD +SINCE\n10-244-0-0-24 +10\.244\.0\.0\/24 +default +a +Active +\d+s\n/,
  );
  expect(await controller.stop()).toBe(0);
  expect(controller.log()).not.toMatch(/"level":"(warn|error)"/);
});

test("a restarted controller that lists new nodes first leaves the old ones their blocks", async () => {
  const [old, fresh] = [
    ["x", "y", "z"],
    ["a", "b", "c"],
  ];
  for (const name of old) await plane.addNode(name);
  const first = plane.startController();
  await expectOneEach(old);
  const before = await plane.blocks();
  await first.stop();
  for (const name of fresh) await plane.addNode(name);
  plane.startController();
  await expectOneEach([...old, ...fresh]);
  expect((await plane.blocks()).filter(({ node }) => old.includes(node))).toEqual(before);
});

test("writes that land but are answered with 504 leave each node one block", async () => {
  let lost = 0;
  const loses = (method: string, path: string) => method !== "GET" && /addressblocks|nodes/.test(path) && ++lost > 0;
  const apiServer = await lossyProxy(testScope(), plane.loopback, loses);
  await plane.addNode("m");
  const command = [PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16", `--api-server=${apiServer}`];
  const controller = start(testScope(), command, { env: { KUBECONFIG: plane.loopback } });
  await eventually(() => lost > 0, 30_000);
  await plane.addNode("a");
  await expectOneEach(["a", "m"]);
  expect(controller.log()).toMatch(/cannot lease 10\.244\.0\.0\/24 to m: .*HTTP 504/);
});

test("a node that finds the pool full says so, and is served when another leaves", async () => {
  for (const name of ["a", "b", "c"]) await plane.addNode(name);
  plane.startController("--cluster-cidr 10.244.0.0/23");
  await plane.expectEvent("c", /PoolExhausted: no free block in pool default/);
  await plane.expectEvent("default", /PoolExhausted: no IPv4 block is free/);
  await eventually(async () =>
    expect(await plane.condition("c")).toMatchObject({ status: "True", reason: "PoolExhausted" }),
  );
  expect(await plane.kubectl(["describe", "node", "c"])).toMatch(/Warning +PoolExhausted .* podwire-controller/);

  await plane.remove(NODES, "a");
  await plane.expectPublished("c", "10.244.0.0/24");
  expect(await plane.condition("c")).toMatchObject({ status: "True", reason: "WaitingForAgent" });
});

test("a deleted node's block loses its route at once, is quarantined, and goes back to the node if it returns", async () => {
  await plane.addNode("a");
  await plane.report("a");
  const first = plane.startController("--cluster-cidr 10.244.0.0/24");
  await plane.expectBlocks({ "10.244.0.0/24": "a Active" });
  const { lease } = await plane.block("10.244.0.0/24");

  await plane.remove(NODES, "a");
  await plane.addNode("b");
  await plane.expectEvent("b", /PoolExhausted/);
  await plane.expectBlocks({ "10.244.0.0/24": "a Quarantined" });
  expect((await plane.block("10.244.0.0/24")).peer).toBeUndefined();

  await plane.addNode("a", { address: "198.51.100.200" });
  await plane.expectPublished("a", "10.244.0.0/24");
  const back = { phase: "Active", lease, peer: { addresses: ["198.51.100.200/32"] } };
  await eventually(async () => expect(await plane.block("10.244.0.0/24")).toMatchObject(back));

  await first.stop();
  plane.startController("--cluster-cidr 10.244.0.0/24 --quarantine 2s");
  const deletedAt = Date.now();
  await plane.remove(NODES, "a");
  await plane.expectPublished("b", "10.244.0.0/24");
  expect(Date.parse((await plane.block("10.244.0.0/24")).since)).toBeGreaterThanOrEqual(deletedAt + 2000);
});

test("bad annotations are reported and replaced, and every node is served", async () => {
  const bad = {
    garbled: { "podwire.io/pod-cidrs": "10.244.0.0/33,\u001b[2J" },
    outside: { "podwire.io/pod-cidrs": "172.16.0.0/24" },
    report: { "podwire.io/report": '{"version":1,"blocks":' },
    endpoint: { "podwire.io/endpoint": "127.0.0.1" },
  };
  for (const [name, annotations] of Object.entries(bad)) await plane.addNode(name, { annotations });
  await plane.addNode("sound");
  plane.startController();
  await expectOneEach([...Object.keys(bad), "sound"]);
  await plane.expectEvent("garbled", /BadAnnotation: .*"10\.244\.0\.0\/33", which is in no pool/);
  await plane.expectEvent("outside", /BadAnnotation: .*"172\.16\.0\.0\/24", which is in no pool/);
  await plane.expectEvent("report", /BadAnnotation: the annotation podwire\.io\/report is ignored/);
  await plane.expectEvent("endpoint", /BadAnnotation: .*other nodes cannot reach 127\.0\.0\.1/);
});

test("a node gets its podCIDRs where they lie in the pool, even if they come late", async () => {
  await plane.addNode("a");
  await plane.addNode("b", { spec: { podCIDRs: ["10.244.0.0/24"] } });
  await plane.addNode("c", { spec: { podCIDRs: ["172.16.0.0/24"] } });
  plane.startController();
  await plane.expectBlocks({
    "10.244.0.0/24": "b Reserved",
    // From the top, out of the way of the podCIDRs that are yet to be given.
    "10.244.255.0/24": "a Reserved",
    "10.244.254.0/24": "c Reserved",
  });
  await plane.expectEvent("c", /PodCIDRMismatch: .*172\.16\.0\.0\/24/);
  await plane.editSpec(NODES, "a", { podCIDR: "10.244.8.0/23", podCIDRs: ["10.244.8.0/23"] });
  await plane.expectPublished("a", "10.244.8.0/23");
  await expectOneEach(["a", "b", "c"]);
});

test("a node gets the blocks that it asks for up to the cap, and those that it gives back are freed", async () => {
  await plane.addPool("small", { ipv4: { cidrs: ["10.1.0.0/24"], blockSize: 28 }, maxBlocksPerNode: 3 });
  await plane.addNode("a");
  await plane.report("a", { want: [{ pool: "small", family: 4, blocks: 1000 }] });
  plane.startController();
  await plane.expectPublished("a", "10.1.0.0/28,10.1.0.16/28,10.1.0.32/28");
  await plane.addNode("b");
  await plane.expectPublished("b", "10.1.0.48/28");
  await plane.report("a", { released: [(await plane.block("10.1.0.16/28")).lease.id] });
  await plane.expectBlocks({ "10.1.0.0/28": "a Active", "10.1.0.32/28": "a Active", "10.1.0.48/28": "b Reserved" });
  await plane.expectPublished("a", "10.1.0.0/28,10.1.0.32/28");
});

test("a block that is deleted by hand goes back to the node that uses it, and not to one that waits", async () => {
  await plane.addNode("z");
  await plane.report("z");
  plane.startController("--cluster-cidr 10.244.0.0/24");
  await plane.expectBlocks({ "10.244.0.0/24": "z Active" });
  await plane.report("z", { blocks: [{ cidr: "10.244.0.0/24", used: 3 }] });
  await plane.addNode("a");
  await plane.expectEvent("a", /PoolExhausted/);
  await plane.remove(BLOCKS, nameOf("10.244.0.0/24"));
  await plane.expectBlocks({ "10.244.0.0/24": "z Active" });
});

test("one of two controllers leads, and the other takes over when it stops", async () => {
  const holder = async () =>
    (await plane.store.get(LEASES, { name: "podwire-controller", namespace: "kube-system" })).spec.holderIdentity;
  const metrics = (port: number) => plane.namespace.run(["curl", "-sf", "--noproxy", "*", `127.0.0.1:${port}/metrics`]);
  await plane.addNode("a");
  const first = plane.startController("--cluster-cidr 10.244.0.0/16 --listen 127.0.0.1:9001");
  await expectOneEach(["a"]);
  const second = plane.startController("--cluster-cidr 10.244.0.0/16 --listen 127.0.0.1:9002");
  await eventually(() => expect(second.log()).toMatch(/standing by/));
  expect(await holder()).toMatch(new RegExp(`/${first.pid}$`));
  expect(await metrics(9001)).toMatch(/^podwire_controller_leader 1$/m);
  expect(await metrics(9001)).toMatch(/^podwire_pool_blocks{pool="default",family="ipv4",state="free"} 255$/m);
  expect(await metrics(9002)).toMatch(/^podwire_controller_leader 0$/m);

  await first.stop();
  await plane.addNode("b");
  await expectOneEach(["a", "b"]);
  expect(await holder()).toMatch(new RegExp(`/${second.pid}$`));
});

test("two controllers that both lead give each node one block of its own", async () => {
  // A Lease in another namespace is another election.
  const otherKubeconfig = join(testScope().tempDir(), "kubeconfig");
  copyFileSync(plane.kubeconfig, otherKubeconfig);
  await plane.kubectl([`--kubeconfig=${otherKubeconfig}`, "config", "set-context", "--current", "--namespace=default"]);
  const controllers = [
    plane.startController(),
    start(testScope(), plane.namespace.enter([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16"]), {
      env: { KUBECONFIG: otherKubeconfig },
    }),
  ];
  for (const controller of controllers) await eventually(() => expect(controller.log()).toMatch(/leading as/), 30_000);
  const names = Array.from({ length: 40 }, (_, index) => `node-${index}`);
  await Promise.all(names.map((name) => plane.addNode(name)));
  await expectOneEach(names);
});
