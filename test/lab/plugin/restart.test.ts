// A kind or LXC node restarts with a new network namespace, under the same kernel and so the same boot id.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import type { AgentHost } from "../../support/agent.ts";
import { eventually, Namespace, PODWIRE, probe, suiteScope } from "../../support/index.ts";
import { ipamOf, metricOf, refusal, storeOf } from "../addresses/site.ts";
import { startLab } from "../cluster/lab.ts";
import { DENY_ALL, putPolicy, startPod } from "../policy/objects.ts";

const scope = suiteScope();
const SHOP = { namespace: "shop" };

/** A node whose agent has stopped, with a pod in a namespace that denies all, and one in a namespace with no policy. */
async function startAndStop() {
  const lab = await startLab(scope);
  await putPolicy(lab.store, "shop", "deny", DENY_ALL);
  const node = await lab.startNode("a");
  const pods = [await startPod(lab.store, node, "shop", "web"), await startPod(lab.store, node, "default", "client")];
  await node.agent().stop();

  async function restart(): Promise<AgentHost> {
    for (const namespace of [...pods, node.namespace]) await namespace.remove();
    const next = await lab.addNode("a");
    for (const folder of ["stateDir", "confDir", "binDir"]) cpSync(node[folder], next[folder], { recursive: true });
    writeFileSync(next.conflist, readFileSync(node.conflist, "utf8").replace(node.stateDir, next.stateDir));
    return next;
  }
  return { lab, node, pods, restart };
}

/** Leaves the leases as an agent writes them that does not name its namespace. */
function unstamp(node: AgentHost): void {
  const path = `${storeOf(node)}/leases.json`;
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, "utf8")), netns: undefined }));
}

test.concurrent("no pod starts until the agent is back, and it frees the old addresses at once", async () => {
  const { lab, restart } = await startAndStop();
  const node = await restart();
  for (const error of await Promise.all([refusal(node, "early", SHOP), refusal(node, "early")])) {
    expect(error.code).toBe(11);
  }

  await node.startAgent();
  expect((await ipamOf(node)).allocations).toEqual([]);
  expect(await metricOf(node, "leaks_collected_total")).toBe(0);
  const [web, client] = [await startPod(lab.store, node, "shop", "web"), await node.addPod("client")];
  const open = await startPod(lab.store, node, "default", "open");
  await probe(client, "udp", open.addresses[0]);
  await expect(probe(client, "udp", web.addresses[0], { timeoutMs: 300 })).rejects.toThrow();
});

test.concurrent("on leases that name no namespace, a pod under policy waits for the policy table", async () => {
  const { node: before, restart } = await startAndStop();
  unstamp(before);
  const node = await restart();
  expect(await refusal(node, "early", SHOP)).toMatchObject({ code: 11, msg: expect.stringContaining("NetworkPolicy") });
});

test.concurrent("a live node whose leases name no namespace keeps its pods, and starts more", async () => {
  const { lab, node, pods } = await startAndStop();
  unstamp(node);
  const more = [await startPod(lab.store, node, "shop", "second"), await startPod(lab.store, node, "default", "open")];
  await node.startAgent();
  const listed = async () => (await ipamOf(node)).allocations.map(({ addresses }) => addresses).sort();
  await eventually(async () => expect(await listed()).toEqual([...pods, ...more].map((pod) => pod.addresses).sort()));
  await probe(more[1], "tcp", pods[1].addresses[0]);
});

test("a kernel that has no namespace cookies still tells one namespace from the next", async () => {
  const stateDir = scope.tempDir();
  const config = { cniVersion: "1.1.0", name: "pods", type: "podwire", stateDir };
  const [first, second] = [await Namespace.create(scope, "first"), await Namespace.create(scope, "second")];
  const OLD_KERNEL = ["strace", "-o", "/dev/null", "-e", "inject=getsockopt:error=ENOPROTOOPT"];
  const script = `import { AddressStore } from "@podwire/cni";
    const store = new AddressStore(${JSON.stringify(config)}, { list: () => [] });
    await store.transaction((transaction) => transaction.writeLeases({ version: 1, cooldownMs: 0, pools: [] }));`;
  await first.run([...OLD_KERNEL, process.execPath, "--no-warnings", "--input-type=module", "-e", script]);
  const status = (host: Namespace) =>
    host.attempt([...OLD_KERNEL, PODWIRE], { input: JSON.stringify(config), env: { CNI_COMMAND: "STATUS" } });
  expect([(await status(first)).exitCode, (await status(second)).exitCode]).toEqual([0, 1]);
});
