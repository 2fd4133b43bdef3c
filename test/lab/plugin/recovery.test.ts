import { readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import { expect, test } from "vitest";
import { echoServer, eventually, PODWIRE, probe } from "../../support/index.ts";
import { errorOf, NOTHING, type Node, startNode, V4, V6 } from "./node.ts";

/** Room for five pods. */
const SMALL = "10.244.1.0/29";
const SHAPED = { runtimeConfig: { bandwidth: { ingressRate: 1e7, egressRate: 1e7 } } };

const fill = (node: Node, prefix: string) =>
  Promise.all([1, 2, 3, 4, 5].map((n) => node.addPod({ containerId: `${prefix}${n}` })));

test.each([
  ["a reboot", "old", true],
  ["a reboot", "new", true],
  ["the runtime's crash", "old", false],
  ["the runtime's crash", "new", false],
])("a full range fills again after %s with no DEL, under %s container ids", async (_, ids, rebooted) => {
  const node = await startNode({ subnets: [SMALL, V6] });
  const pods = await fill(node, "old");
  expect((await node.refused("ADD", await node.newPod())).code).toBe(11);
  for (const pod of pods) await pod.remove();
  await eventually(async () => (await node.holdings()).links.length === 0);
  if (rebooted) renameSync(node.store, `${dirname(node.store)}/00000000-0000-0000-0000-000000000000`);
  expect(new Set((await fill(node, ids)).flatMap((pod) => pod.addresses)).size).toBe(10);
  expect(node.allocations()).toHaveLength(5);
  expect(readdirSync(dirname(node.store))).toEqual([basename(node.store)]);
});

test("on a host that covers the boot id, as LXC does, the plugin finds the store of an agent in a pod", async () => {
  const node = await startNode({ subnets: undefined });
  node.lease({ pools: [{ name: "default", families: [4], canGrow: [], blocks: [V4] }] });
  const cover = `${node.stateDir}/boot_id`;
  writeFileSync(cover, "00000000-0000-0000-0000-000000000000\n");
  const script = 'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$1"';
  await node.host.run(["unshare", "--mount", "sh", "-c", script, cover, PODWIRE], {
    input: JSON.stringify(node.config),
    env: { CNI_COMMAND: "ADD", CNI_CONTAINERID: "a", CNI_NETNS: (await node.newPod()).path, CNI_IFNAME: "eth0" },
  });
  expect(node.allocations()).toEqual([expect.stringMatching(/@10.244.1.2$/)]);
});

test("an ADD that finds IPv4 free and IPv6 full takes neither", async () => {
  const node = await startNode({ subnets: [V4, "fd00::/126"] });
  await Promise.all([node.addPod(), node.addPod()]);
  const before = await node.holdings();
  const error = await node.refused("ADD", await node.newPod());
  expect(error).toMatchObject({ code: 11, msg: expect.stringContaining("fd00::/126") });
  expect(await node.holdings()).toEqual(before);
});

/** Which of an ADD's write calls, counted from 1, change the store or go to the kernel. */
async function stepsOfAdd(node: Node, pod): Promise<number[]> {
  // The first ADD on a host has more to do than the rest.
  await node.must("DEL", await node.addPod());
  const { trace } = await node.traced("ADD", pod, ["-y", "-e", "trace=write"], SHAPED);
  await node.must("DEL", pod);
  const steps = trace.flatMap((line, i) => (/^write\((?![12]<)\d+<(\/|socket|NETLINK)/.test(line) ? i + 1 : []));
  expect(steps.length).toBeGreaterThan(10);
  return steps;
}

test("an ADD that fails at any step leaves nothing, with no DEL", async () => {
  const node = await startNode();
  const pod = await node.newPod();
  for (const step of await stepsOfAdd(node, pod)) {
    const outcome = await node.traced("ADD", pod, ["-e", `inject=write:error=ENOSPC:when=${step}`], SHAPED);
    expect(errorOf(outcome).code).toBe(5);
    expect(await node.holdings(), `step ${step}`).toEqual(NOTHING);
  }
  await node.must("ADD", pod);
});

test("an ADD that is killed at any step holds no lock, and leaves nothing after DEL", async () => {
  const node = await startNode();
  const pod = await node.newPod();
  for (const step of await stepsOfAdd(node, pod)) {
    const { exitCode } = await node.traced("ADD", pod, ["-e", `inject=write:signal=KILL:when=${step}`], SHAPED);
    expect(exitCode).toBeUndefined();
    await node.must("DEL", pod);
    expect(await node.holdings(), `step ${step}`).toEqual(NOTHING);
  }
  await node.must("ADD", pod);
});

test.each(["there", "gone", "unset", "a plain file"])("DEL works twice with the namespace %s", async (how) => {
  const node = await startNode({ subnets: ["10.244.1.0/30"], ...SHAPED });
  const pod = await node.addPod();
  writeFileSync(`${node.stateDir}/plain`, "");
  if (how === "gone") await pod.remove();
  const env = { unset: { CNI_NETNS: undefined }, "a plain file": { CNI_NETNS: `${node.stateDir}/plain` } }[how];
  await node.must("DEL", pod, { env });
  await node.must("DEL", pod, { env });
  expect(await node.holdings()).toEqual(NOTHING);
  expect((await node.addPod()).addresses).toEqual(pod.addresses);
});

test("DEL frees an address on a full disk", async () => {
  const node = await startNode();
  const { exitCode, trace } = await node.traced("DEL", await node.addPod(), ["-e", "inject=/^rename:error=ENOSPC"]);
  expect(trace.filter((line) => line.includes("INJECTED"))).toHaveLength(1);
  expect(exitCode).toBe(0);
  expect(await node.holdings()).toEqual(NOTHING);
});

test("an ADD that lands while the dead are being collected is kept", async () => {
  const node = await startNode();
  const pods = await Promise.all(Array.from({ length: 12 }, node.newPod));
  await Promise.all(pods.flatMap((pod) => [node.must("ADD", pod), node.must("GC")]));
  const { links, allocations } = await node.holdings();
  expect([links.length, allocations.length]).toEqual([12, 12]);
});

test("DEL succeeds for what was never added, even with the bad config that failed its ADD", async () => {
  const node = await startNode({ subnets: ["nonsense"], mtu: -1 });
  await node.must("DEL", await node.newPod());
  expect(readdirSync(node.stateDir)).toEqual([]);
});

const DAMAGE = {
  truncated: (node: Node, file: string) => truncateSync(`${node.store}/${file}`, 9),
  emptied: (node: Node, file: string) => truncateSync(`${node.store}/${file}`, 0),
  zeroed: (node: Node, file: string) => writeFileSync(`${node.store}/${file}`, Buffer.alloc(200)),
  deleted: (node: Node, file: string) => rmSync(`${node.store}/${file}`),
  "deleted with their directory": (node: Node) => rmSync(node.stateDir, { recursive: true, force: true }),
};

test.each(Object.keys(DAMAGE))("with the state files %s, no live address is given out again", async (how) => {
  const node = await startNode({ subnets: [SMALL, V6] });
  const [a, b] = [await node.addPod(), await node.addPod()];
  for (const file of node.files()) DAMAGE[how](node, file);
  const c = await node.addPod();
  expect(new Set([a, b, c].flatMap((pod) => pod.addresses)).size).toBe(6);
  await echoServer(a);
  for (const address of a.addresses) await probe(c, "tcp", address);
  await node.must("CHECK", a);
  for (const pod of [a, b, c]) await node.must("DEL", pod);
  expect(await node.holdings()).toEqual(NOTHING);
});

test.each(["kept", "lost"])("a live pod's id cannot be added in another namespace, its record %s", async (record) => {
  const node = await startNode();
  const live = await node.addPod();
  if (record === "lost") rmSync(`${node.store}/${node.allocations()[0]}`);
  expect((await node.refused("ADD", await node.newPod(), { containerId: live.name })).code).toBe(100);
  expect((await node.refused("ADD", live)).code).toBe(100);
  await node.must("CHECK", live);
});

test("a container that restarts at once with no DEL is added again", async () => {
  const node = await startNode({ subnets: ["10.244.1.0/30"] });
  for (let restarts = 0; restarts < 4; restarts++) await (await node.addPod({ containerId: "same" })).remove();
  expect(node.allocations()).toHaveLength(1);
});

test("an address that somebody else routes is passed over, and their route stays", async () => {
  const node = await startNode();
  await node.host.ip("route add 10.244.1.2/32 dev lo");
  expect((await node.addPod()).addresses[0]).toBe("10.244.1.3");
  expect(await node.host.ipJson("route show 10.244.1.2")).toMatchObject([{ dev: "lo" }]);
});
