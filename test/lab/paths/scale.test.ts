import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { MAX_REQUESTS_PER_SECOND } from "../../../controller/agent/transport/probe/schedule.ts";
import { BLOCKS } from "../../../controller/api/index.ts";
import { blocksOfPeer, CLUSTER_CIDRS } from "../../bench/agent/peers.ts";
import { addTable, eventually, nft, testScope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";

const PEERS = 1000;

test("among many silent peers on its link, an agent keeps to its rate of probes", async () => {
  const lab = await startLab(testScope(), { controller: [`--cluster-cidr=${CLUSTER_CIDRS[0]}`] });
  const node = await lab.addNode("a");
  await node.namespace.ip("address add 172.16.0.1/16 dev eth0");
  await node.startAgent("--node-ip=172.16.0.1");
  // It would take the blocks of nodes that do not exist.
  await lab.controller.stop();
  // Dropped as they leave, so that no neighbour entry is made: the machine has one table for all its namespaces.
  const counting = "chain out { type filter hook output priority 0; udp dport { 4789, 28791 } counter drop; }";
  const table = await addTable(testScope(), node.namespace, counting);
  const requests = async () =>
    Number(/packets (\d+)/.exec(await nft(node.namespace, `list table inet ${table}`))[1]) / 2;

  const started = performance.now();
  for (let n = 0; n < PEERS; n++) {
    const [block] = blocksOfPeer(n);
    await lab.store.create(BLOCKS, { ...block, spec: { ...block.spec, peer: { ...block.spec.peer, probes: true } } });
  }
  await eventually(async () => (await node.metric('podwire_node_peers{path="vxlan"}')) === PEERS, 100_000);
  const sent = await requests();
  expect(sent).toBeGreaterThanOrEqual(PEERS);
  expect(sent).toBeLessThanOrEqual(MAX_REQUESTS_PER_SECOND * (1 + (performance.now() - started) / 1000));
  await eventually(() => {
    const { version, peers } = JSON.parse(readFileSync(`${node.stateDir}/paths.json`, "utf8"));
    expect([version, Object.keys(peers).length, peers["172.16.1.0"]]).toEqual([1, PEERS, { path: "vxlan", epoch: 0 }]);
  });
});
