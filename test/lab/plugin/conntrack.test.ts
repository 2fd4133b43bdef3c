import { AddressStore, vethLiveness } from "@podwire/cni";
import { expect, test } from "vitest";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { addTable, echoServer, eventually, probe, testScope } from "../../support/index.ts";
import { addEchoPod, startLab } from "../cluster/lab.ts";
import { NOTHING, startNode } from "./node.ts";
import { fillConntrack, trackedSources } from "./tracked.ts";

const LARGE = 10_500;
const SOCKETS = ["-e", "trace=socket"];

const readsTable = ({ trace }) => trace.some((line) => line.includes("NETLINK_NETFILTER"));
const asking = (ips: string[]) => ({ runtimeConfig: { ips } });

/** A node with six connections, of which four are from or to `gone`. */
async function startTracking(others: number) {
  const node = await startNode();
  await addTable(node.scope, node.host, "chain forward { type filter hook forward priority 0; ct state new counter; }");
  if (others > 0) await fillConntrack(node.host, others);
  const [gone, server, client] = [await node.addPod(), await node.addPod(), await node.addPod()];
  await Promise.all([echoServer(gone), echoServer(server)]);
  for (const family of [0, 1]) {
    await probe(gone, "tcp", server.addresses[family]);
    await probe(server, "udp", gone.addresses[family]);
    await probe(client, "udp", server.addresses[family]);
  }
  expect(await trackedSources(node.host)).toHaveLength(6);
  return { node, gone, server, client };
}

test("a freed address loses its tracked connections, and no other does", async () => {
  const { node, gone, client } = await startTracking(0);
  await node.must("DEL", gone);
  expect(await trackedSources(node.host)).toEqual(client.addresses);
});

test("neither DEL nor the next ADD reads a large table, yet the address's next holder inherits nothing", async () => {
  const { node, gone, client } = await startTracking(LARGE);
  for (const call of [await node.traced("DEL", gone, SOCKETS), await node.traced("ADD", gone, SOCKETS)]) {
    expect([call.exitCode, readsTable(call)]).toEqual([0, false]);
  }

  const flags = ["-e", "trace=socket,flock,close"];
  const { exitCode, trace } = await node.traced("ADD", await node.newPod(), flags, asking(gone.addresses));
  expect(exitCode).toBe(0);
  expect(await trackedSources(node.host)).toEqual(client.addresses);
  // That ADD did the flush, and kept no other waiting.
  expect(readsTable({ trace })).toBe(true);
  let lock: string | undefined;
  for (const line of trace) {
    if (line.startsWith(`close(${lock})`)) lock = undefined;
    lock = /^flock\((\d+)/.exec(line)?.[1] ?? lock;
    if (line.includes("NETLINK_NETFILTER")) expect(lock).toBeUndefined();
  }
});

test("an address that awaits its flush is the last to be chosen, even with no cooldown", async () => {
  const node = await startNode({ subnets: undefined });
  const blocks = ["10.244.1.0/30", "10.244.2.0/30"];
  node.lease({ cooldownMs: 0, pools: [{ name: "default", families: [4], canGrow: [], blocks }] });
  await fillConntrack(node.host, LARGE);
  await node.must("DEL", await node.addPod());
  expect([(await node.addPod()).addresses, (await node.addPod()).addresses]).toEqual([["10.244.2.2"], ["10.244.1.2"]]);
});

test("a slow flush spares the connections of a pod that took the address meanwhile", async () => {
  const { node, gone, server, client } = await startTracking(LARGE);
  await node.must("DEL", gone);
  const witness = vethLiveness(undefined, "pods", expect.unreachable);
  const { flush } = witness.conntrack;
  const heldUntil = { time: performance.now() + 60_000 };
  witness.conntrack.flush = function* (...args) {
    while (performance.now() < heldUntil.time) yield;
    within(node.host.path, () => [...flush(...args)]);
  };
  const flushing = new AddressStore({ name: "pods", stateDir: node.stateDir }, witness).flushConntrack();
  const next = await node.addPod({ config: asking(gone.addresses) });
  for (const address of server.addresses) await probe(next, "udp", address);
  heldUntil.time = 0;
  await flushing;
  expect((await trackedSources(node.host)).sort()).toEqual([...next.addresses, ...client.addresses].sort());
});

test("with no agent, one DEL in 32 flushes for all", async () => {
  const { node, gone, client } = await startTracking(LARGE);
  await node.must("DEL", gone);
  const pod = await node.newPod();
  for (let count = 1; count < 32; count++) for (const verb of ["ADD", "DEL"]) await node.must(verb, pod);
  expect(await trackedSources(node.host)).toEqual(client.addresses);
  expect(node.files().filter((file) => file.startsWith("flush-"))).toEqual([]);
});

test("on a full disk, where the flush cannot be put off, DEL does it", async () => {
  const { node, gone, server, client } = await startTracking(LARGE);
  const { trace } = await node.traced("DEL", server, ["-e", "trace=openat"]);
  const step = trace.findIndex((line) => line.includes("/flush-")) + 1;
  const outcome = await node.traced("DEL", gone, [
    "-e",
    "trace=openat",
    "-e",
    `inject=openat:error=ENOSPC:when=${step}`,
  ]);
  expect(outcome.trace.filter((line) => line.includes("INJECTED"))).toEqual([expect.stringContaining("/flush-")]);
  expect(outcome.exitCode).toBe(0);
  expect(await trackedSources(node.host)).toEqual(client.addresses);
  await node.must("DEL", client);
  expect(await node.holdings()).toEqual(NOTHING);
});

test("the agent flushes a large table after a DEL", async () => {
  const lab = await startLab(testScope());
  const node = await lab.startNode("a");
  await fillConntrack(node.namespace, LARGE);
  const [gone, server, client] = await Promise.all(["gone", "server", "client"].map((name) => addEchoPod(node, name)));
  for (const from of [gone, client]) for (const address of server.addresses) await probe(from, "udp", address);
  const ofPods = async () => (await trackedSources(node.namespace)).filter((source) => /10[.:]244/.test(source));
  expect(await ofPods()).toHaveLength(4);
  await gone.del();
  await eventually(async () => expect(await ofPods()).toEqual(client.addresses));
});
