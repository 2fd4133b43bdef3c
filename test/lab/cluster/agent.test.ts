import { spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, copyFileSync, existsSync, readFileSync, renameSync, statSync, watch } from "node:fs";
import { join } from "node:path";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { beforeAll, expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import { eventually, nft, PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { start } from "../../support/process.ts";
import { addEchoPod, reaches, startLab } from "./lab.ts";

const scope = suiteScope();
let node: AgentHost;

beforeAll(async () => {
  node = await (await startLab(scope)).startNode("a");
});

test("a new node waits for a block, writes its config whole, and reports its addresses and peers", {
  timeout: 240_000,
}, async () => {
  const lab = await startLab(testScope());
  await lab.controller.stop();
  const node = await lab.addNode("a");
  node.launchAgent();

  // With no block the agent is healthy, says why it is not ready, and writes no config.
  await eventually(
    async () => expect(await node.ask("/readyz")).toEqual({ status: 503, body: "waiting for a block\n" }),
    60_000,
  );
  expect(await node.ask("/healthz")).toEqual({ status: 200, body: "ok\n" });
  expect(JSON.parse((await node.ask("/v1/ipam")).body)).toEqual({ node: "a", blocks: [], usage: {}, allocations: [] });
  expect(existsSync(node.conflist)).toBe(false);

  // Whenever the runtime reads the config it is whole, and ADD then succeeds.
  lab.startController();
  // With no pause for readiness, as a runtime would.
  await eventually(() => existsSync(node.conflist), 60_000);
  const pod = await node.addPod("web", { namespace: "shop" });

  const [events, texts]: string[][] = [[], []];
  const watcher = watch(node.confDir, (event, name) => {
    if (!/\.(conf|conflist|json)$/.test(name ?? "")) return;
    events.push(`${event} ${name}`);
    texts.push(readFileSync(node.conflist, "utf8"));
  });
  testScope().defer(() => watcher.close());
  for (const mtu of [1300, 1400, 1350]) {
    await lab.store.patch(NODES, { name: "a" }, { annotations: { [ANNOTATION.mtu]: String(mtu) } });
    await eventually(() => texts.some((text) => text.includes(`"mtu": ${mtu}`)));
    const added = await node.addPod(`mtu-${mtu}`);
    expect((await added.ipJson("link show eth0"))[0].mtu).toBe(mtu);
    await added.del();
  }
  // A write in place would be a "change".
  expect(events).toEqual(Array(3).fill("rename 10-podwire.conflist"));
  for (const text of texts) expect(JSON.parse(text).plugins).toHaveLength(1);

  // /v1/ipam gives the node, its blocks, their use and each allocation.
  await eventually(async () => {
    expect(JSON.parse((await node.ask("/v1/ipam")).body)).toMatchObject({
      node: "a",
      blocks: expect.arrayContaining([
        expect.objectContaining({ cidr: "10.244.0.0/24", gateway: "10.244.0.1", capacity: "253", used: 1 }),
        expect.objectContaining({ cidr: "fd00:10:244::/64", gateway: "fd00:10:244::1", used: 1 }),
      ]),
      usage: { ipv4: { total: "253", used: "1", free: "252" }, ipv6: { used: "1" } },
      allocations: [{ interface: pod.veth, addresses: pod.addresses, pod: { namespace: "shop", name: "web" } }],
    });
  });

  // /metrics counts addresses, and peers by their path.
  await lab.startNode("b", { link: 2 });
  await eventually(async () => (await node.metric('podwire_node_peers{path="vxlan"}')) === 1);
  expect(await node.metric('podwire_node_peers{path="direct"}')).toBe(0);
  expect(await node.metric('podwire_node_addresses{pool="default",family="ipv4",state="used"}')).toBe(1);
  expect(await node.metric('podwire_kernel_changes_total{kind="link"}')).toBeGreaterThan(0);
  expect((await node.ask("/nothing")).status).toBe(404);
});

test("the plugin is replaced while an older one is running", async () => {
  const [plugin, older] = [join(node.binDir, "podwire"), join(node.binDir, "older")];
  await node.agent().stop();
  copyFileSync(PODWIRE, older);
  appendFileSync(older, "another release");
  renameSync(older, plugin);
  const { ino } = statSync(plugin);
  // It waits for its config, and so keeps its file busy.
  const running = spawn(plugin, { env: { CNI_COMMAND: "VERSION" }, stdio: ["pipe", "ignore", "inherit"] });
  testScope().defer(() => running.kill());
  await once(running, "spawn");

  await node.startAgent();
  expect(statSync(plugin).ino).not.toBe(ino);
  expect(running.exitCode).toBeNull();
  running.stdin.end('{"cniVersion":"1.0.0"}');
  expect(await once(running, "exit")).toEqual([0, null]);
  await node.addPod("after");
});

test("a deleted table comes back while a frozen plugin holds the store's lock", async () => {
  const lock = ["flock", "--no-fork", `${node.stateDir}/v1/podwire`, "sh", "-c", "echo held; exec sleep 200"];
  const holder = start(testScope(), lock);
  await eventually(() => holder.log().includes("held"));
  await nft(node.namespace, "delete table inet podwire");
  await eventually(() => nft(node.namespace, "list table inet podwire"), 100_000);
  await holder.stop();
  await node.ready();
});

test("cleanup changes nothing while the agent runs", async () => {
  const pod = await addEchoPod(node, "kept");
  const { exitCode, stderr } = await node.namespace.attempt([PODWIRE, "cleanup", ...node.dirFlags]);
  expect([exitCode, stderr]).toEqual([1, expect.stringContaining("an agent is running")]);
  await reaches(node.namespace, pod.addresses[0], node.addresses[0]);
});
