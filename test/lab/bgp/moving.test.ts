// Addresses that come and go.
import { expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import { echoServer, eventually, testScope } from "../../support/index.ts";
import { reaches } from "../cluster/lab.ts";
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
