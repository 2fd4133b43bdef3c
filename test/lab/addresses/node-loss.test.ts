import { expect, test, vi } from "vitest";
import { BLOCKS, NAMESPACES, NODES, PODS, POOLS, STATEFUL_SETS } from "../../../controller/api/index.ts";
import { echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import { nameOf } from "./operator.ts";
import { addPodSoon, metricOf, refusal, routeOf, startSite } from "./site.ts";

// These tests mostly wait, each in a lab of its own.
const scope = suiteScope();
vi.setConfig({ testTimeout: 300_000 });

const STICKY = { annotations: { "podwire.io/sticky": "true" } };

test.concurrent("a Node that is deleted and made again while its pods run keeps its block, and no address is live twice", async () => {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/22");
  const a = await site.startNode("a");
  const b = await site.startNode("b");
  const [old, client] = [await a.addPod("old"), await b.addPod("client")];
  await echoServer(old);
  await eventually(() => probe(client, "tcp", old.addresses[0]));

  // Off Kubernetes, a running agent would register its node again at once.
  await a.agent().stop();
  await site.remove(NODES, "a");
  await eventually(async () => expect(await routeOf(b, "10.244.0.0/24")).toBeUndefined());
  const c = await site.startNode("c");
  expect((await c.addPod("newcomer")).addresses).toEqual(["10.244.2.2"]);
  expect(await site.holders()).toMatchObject({ "10.244.0.0/24": "a Quarantined" });

  await a.startAgent();
  await site.expectBlocks({ "10.244.0.0/24": "a Active", "10.244.1.0/24": "b Active", "10.244.2.0/24": "c Active" });
  await eventually(() => probe(client, "tcp", old.addresses[0]));
  expect((await a.addPod("new")).addresses).toEqual(["10.244.0.3"]);
});

test.concurrent("a node that outstays its quarantine uses a new block, and cuts off pods in the one that it lost", async () => {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/22 --quarantine=0s");
  const a = await site.startNode("a");
  const old = await a.addPod("old");
  await a.agent().stop();
  await site.remove(NODES, "a");
  await site.expectBlocks({});
  const b = await site.startNode("b");
  const heir = await b.addPod("heir");
  expect(heir.addresses).toEqual(old.addresses);
  await echoServer(heir);

  await a.startAgent();
  const fresh = await a.addPod("fresh");
  expect(fresh.addresses).toEqual(["10.244.1.2"]);
  expect(await routeOf(a, "10.244.0.0/24")).toBe(b.addresses[0]);
  expect(await routeOf(a, old.addresses[0])).toBeUndefined();
  expect((await old.ipJson("link show")).map(({ ifname }) => ifname)).not.toContain("eth0");
  await eventually(() => probe(fresh, "tcp", heir.addresses[0]));
  expect(await metricOf(a, "pods_fenced_total")).toBe(1);
  await site.expectEvent("a", /PodFenced: cut off 10\.244\.0\.2 \(pod default\/old\).* belongs to node b/);
  expect((await old.del()).exitCode).toBe(0);
});

test.concurrent("blocks that are deleted under live pods come back, a static address's too", async () => {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/22");
  await eventually(() => site.editSpec(POOLS, "default", { static: ["10.244.3.0/24"] }));
  await site.store.create(NAMESPACES, { metadata: { name: "default" } });
  const annotations = { "podwire.io/ip": "10.244.3.7" };
  const metadata = { name: "fixed", namespace: "default", annotations };
  await site.store.create(PODS, { metadata, spec: { nodeName: "a" } });
  const a = await site.startNode("a");
  const b = await site.startNode("b");
  const pods = [await a.addPod("plain"), await addPodSoon(a, "fixed", { annotations })];
  await site.store.patch(PODS, metadata, { status: { podIPs: [{ ip: "10.244.3.7" }] } });
  const before = await site.holders();

  await site.controller.stop();
  for (const cidr of Object.keys(before)) if (before[cidr] === "a Active") await site.remove(BLOCKS, nameOf(cidr));
  // Its pod may start no second claim, so only the node's report can bring the address back.
  await site.editSpec(POOLS, "default", { state: "Disabled" });
  await eventually(async () => expect(await routeOf(b, "10.244.3.7")).toBeUndefined());
  site.startController();
  await site.expectBlocks(before);
  for (const pod of pods) {
    await echoServer(pod);
    await eventually(() => probe(b.namespace, "tcp", pod.addresses[0]));
  }
});

test.concurrent("a sticky address stays on an unreachable node until that Node is deleted and its quarantine is over", async () => {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/22 --quarantine=1s");
  const [set, ref] = ["db", "db-0"].map((name) => ({ name, namespace: "default" }));
  await site.store.create(NAMESPACES, { metadata: { name: "default" } });
  await site.store.create(STATEFUL_SETS, { metadata: set, spec: { replicas: 1 } });
  const metadata = { ...ref, ...STICKY, ownerReferences: [{ kind: "StatefulSet", name: set.name }] };
  const a = await site.startNode("a");
  const b = await site.startNode("b");
  await site.store.create(PODS, { metadata, spec: { nodeName: "a" } });
  const before = await addPodSoon(a, "db-0", STICKY);

  await a.agent().stop();
  await site.remove(PODS, ref.name, ref.namespace);
  await site.store.create(PODS, { metadata, spec: { nodeName: "b" } });
  expect(await refusal(b, "db-0", STICKY)).toMatchObject({ code: 11, msg: expect.stringContaining("sticky address") });
  await site.expectEvent("db-0", /AddressRefused: 10\.244\.2\.1 may still be live on node a/);

  await site.remove(NODES, "a");
  expect((await addPodSoon(b, "db-0", STICKY)).addresses).toEqual(before.addresses);
});
