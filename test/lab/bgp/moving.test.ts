// Addresses that come and go.
import { expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import { echoServer, eventually, startFlow, testScope } from "../../support/index.ts";
import { addPodSoon } from "../addresses/site.ts";
import { addEchoPod, allReach, deviceTo, reaches } from "../cluster/lab.ts";
import { startBird } from "./routers.ts";
import { startBgpSite } from "./site.ts";
import { stickyPod } from "./sticky.ts";

test("a sticky address is announced only by the node that has its pod, and follows it to another rack", async () => {
  const site = await startBgpSite(testScope());
  await startBird(site.router, site.manual.read("bird.conf"));
  await site.addPeer();
  const nodes = await Promise.all([site.startNode("a"), site.startNode("b", { link: 2 })]);
  const blocks = await site.blocksOf(...nodes);
  const sticky = await stickyPod(site);
  const monitor = site.router.start(["ip", "monitor", "route"]);
  const held = [];
  for (const node of nodes) {
    const pod = await sticky.startOn(node);
    const [v4, v6] = pod.addresses;
    held.push(pod.addresses);
    await site.expectLearnt({ ...blocks, [v4]: node.addresses[0], [v6]: node.addresses[1] });
    await echoServer(pod);
    for (const family of [0, 1])
      await reaches(site.outside.namespace, pod.addresses[family], site.outside.addresses[family]);
    await sticky.end(pod);
    await site.expectLearnt(blocks);
  }
  expect(held[1]).toEqual(held[0]);
  expect(monitor.log()).toContain(held[0][0]);
  expect(monitor.log(), "a route to both nodes at once").not.toContain("nexthop");

  // A node that a BGPPeer no longer selects withdraws at once.
  await eventually(async () => {
    const node = await site.store.get(NODES, { name: "b" });
    await site.store.replace(NODES, { ...node, metadata: { ...node.metadata, labels: { rack: "2" } } });
  });
  await site.editPeer({ nodeSelector: { matchLabels: { rack: "2" } } });
  await site.expectLearnt(await site.blocksOf(nodes[1]), 10_000);
  await site.expectPeer({ established: 1, nodes: 1 });
});

test("a block that the router filters keeps its node's paths in the tunnel", { timeout: 240_000 }, async () => {
  const site = await startBgpSite(testScope());
  const config = site.manual.read("bird.conf");
  const bird = await startBird(site.router, config);
  await site.addPeer({ connectRetrySeconds: 1 });
  const [a, b] = await Promise.all([site.startNode("a"), site.startNode("b", { link: 2 })]);
  const [near, far] = [await addEchoPod(a, "near"), await addEchoPod(b, "far")];
  const uses = (device: string) =>
    eventually(async () => {
      expect([await deviceTo(a, far.addresses[0]), await deviceTo(b, near.addresses[0])]).toEqual([device, device]);
    }, 90_000);
  await uses("eth0");
  await allReach([near, far]);

  await site.addPool("filtered", { ipv4: { cidrs: ["10.99.0.0/16"] }, priority: -1 });
  const hidden = await addPodSoon(b, "hidden", { annotations: { "podwire.io/pool": "filtered" } });
  await echoServer(hidden);
  await reaches(near, hidden.addresses[0], near.addresses[0]);
  await uses("pw-vxlan");
  await site.expectEvent("a", /DirectPathFailed: .*routers have a route to each block/);

  // b's own probes all pass, and must not lead the pair back. A hold-down of three takes them 20 s at most.
  const flow = await startFlow(near, hidden.addresses[0]);
  await eventually(() => flow.received() > 2500, 90_000);
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
  await uses("pw-vxlan");

  await bird.stop();
  await startBird(site.router, config.replace("10.244.0.0/16+", "10.0.0.0/8+"));
  await uses("eth0");
  await reaches(near, hidden.addresses[0], near.addresses[0]);
});
