import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { Netlink } from "@podwire/shared/netlink/socket";
import { expect, test, vi } from "vitest";
import { openAddressStore } from "../../../controller/agent/ipam/attachment.ts";
import { LEAK_GRACE_MS } from "../../../controller/agent/ipam/collector.ts";
import { NodeIpam } from "../../../controller/agent/ipam/index.ts";
import { inDefaultNetwork } from "../../../controller/agent/ipam/input.ts";
import { readLedger } from "../../../controller/agent/ipam/ledger.ts";
import { readBlock } from "../../../controller/api/block.ts";
import { BlockIndex } from "../../../controller/api/block-index.ts";
import { BLOCKS, NODES, POOLS } from "../../../controller/api/index.ts";
import { readNode } from "../../../controller/api/node.ts";
import { readPool } from "../../../controller/api/pool.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import { addPods, ipamOf, metricOf, startSite, storeOf } from "./site.ts";

// These tests mostly wait, each in a lab of its own.
const scope = suiteScope();
vi.setConfig({ testTimeout: 300_000 });

const scan = (ipam: NodeIpam, cluster, isResync: boolean) =>
  ipam.scan(cluster, { recovers: () => isResync, collects: isResync, fences: true }, (found) => found);

test.concurrent("the agent frees an address whose pod vanished, with its connections, and counts it", async () => {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/24");
  const a = await site.startNode("a");
  const [gone, live] = await addPods(a, 2);
  await echoServer(site.outside.namespace);
  for (const pod of [gone, live]) await probe(pod, "udp", site.outside.addresses[0]);
  // As when a runtime dies between removing a sandbox and sending DEL.
  await gone.remove();
  await eventually(async () => (await metricOf(a, "leaks_collected_total")) === 1, 45_000);
  expect((await ipamOf(a)).allocations.map(({ addresses }) => addresses)).toEqual([live.addresses]);
  const tracked = () => a.namespace.run(["conntrack", "-L", "-p", "udp"]);
  await eventually(async () => expect(await tracked()).not.toContain(`src=${gone.addresses[0]} `));
  expect(await tracked()).toContain(`src=${live.addresses[0]} `);
});

/** Stops a node's agent and runs its side of the address store here, so that a test can come between its steps. */
async function takeOver() {
  const site = await startSite(scope, "--cluster-cidr=10.244.0.0/24");
  const node = await site.startNode("a");
  await node.agent().stop();
  const netlink = within(node.namespace.path, () => new Netlink());
  const store = openAddressStore(node.stateDir, netlink, expect.unreachable);
  // This process is outside the node, whose namespace the leases name and whose conntrack table a flush reads.
  const transact = store.transaction.bind(store);
  store.transaction = (action) => transact((transaction) => within(node.namespace.path, () => action(transaction)));
  store.liveness.conntrack = undefined;
  const ipam = new NodeIpam(store, () => {});
  site.scope.defer(() => [ipam.close(), netlink.close()]);
  const blocks = (await site.list(BLOCKS)).map(readBlock);
  const cluster = {
    holder: inDefaultNetwork(readNode(await site.store.get(NODES, { name: node.name }))),
    pools: (await site.list(POOLS)).map(readPool),
    blockIndex: new BlockIndex(blocks),
    namespaces: [],
    everyNamespaceExists: false,
    settings: { cooldown: 0, blockGrace: 0 },
  };
  const recalled = { ...cluster, blockIndex: new BlockIndex(blocks.map((block) => ({ ...block, phase: "Recalled" }))) };
  return { node, ipam, cluster, recalled };
}

test.concurrent("an ADD that lands between the collector's listing and its sweep keeps its allocation", async () => {
  const { node, ipam, cluster } = await takeOver();
  const [leak, again] = [await node.addPod("leak"), await node.addPod("again")];
  await node.namespace.ip(`link delete ${leak.veth}`, `link delete ${again.veth}`);
  expect((await scan(ipam, cluster, true)).leaked).toEqual([]);
  expect(ipam.hasSuspects).toBe(true);

  // One ADD is for the very attachment under suspicion. The others race with sweeps.
  expect((await node.call("ADD", again, "again")).exitCode).toBe(0);
  const adding = addPods(node, 6);
  const leaked = [];
  await eventually(async () => leaked.push(...(await scan(ipam, cluster, true)).leaked) > 0, 6 * LEAK_GRACE_MS);
  const kept = [again, ...(await adding)].map(({ veth }) => veth);
  expect(leaked.map(({ key }) => key)).toEqual([leak.veth]);
  await eventually(async () => {
    const { attachments } = await scan(ipam, cluster, false);
    expect(attachments.map(({ key }) => key).sort()).toEqual(kept.sort());
  });
  expect(ipam.hasSuspects).toBe(false);
});

test.concurrent("a block is not given back while a pod whose record is lost lives in it", async () => {
  const { node, ipam, recalled } = await takeOver();
  const pod = await node.addPod("unrecorded");
  rmSync(`${storeOf(node)}/${readdirSync(storeOf(node)).find((file) => file.startsWith(pod.veth))}`);
  expect((await ipam.commit(recalled, {})).report).toMatchObject({ released: [], blocks: [{ used: 1 }] });
  await pod.del();
  expect((await ipam.commit(recalled, {})).report.released).toHaveLength(1);
});

test.concurrent("a block that cannot be closed to pods is not given back", async () => {
  const { node, ipam, recalled } = await takeOver();
  rmSync(`${storeOf(node)}/leases.json`);
  mkdirSync(`${storeOf(node)}/leases.json/in-the-way`, { recursive: true });
  await expect(ipam.commit(recalled, {})).rejects.toThrow();
  expect(readLedger(storeOf(node)).released).toEqual([]);
});
