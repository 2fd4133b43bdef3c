import { existsSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { EVENTS, NETWORKS, PODS, STATEFUL_SETS } from "../../../controller/api/index.ts";
import { podwireJson } from "../../lab/cli/operator.ts";
import { addressesOn } from "../../lab/networks/inspect.ts";
import { type AgentHost, agentHost } from "../../support/agent.ts";
import { eventually, PODWIRE, suiteScope } from "../../support/index.ts";
import { type Plane, startPlane } from "../addresses/plane.ts";
import { story } from "../harness/story.ts";
import { crioOn, installMultus } from "./ocicni.ts";

// The agent has the rights that the manifests give it.
const scope = suiteScope();
let plane: Plane;
let node: AgentHost;
let crio: ReturnType<typeof crioOn>;

async function createPod(name: string, annotations = {}, metadata = {}) {
  const spec = { nodeName: node.name, containers: [{ name: "main", image: "app" }] };
  const pod = await plane.store.create(PODS, {
    metadata: { name, namespace: "default", annotations, ...metadata },
    spec,
  });
  return { name, uid: pod.metadata.uid, annotations };
}

/** A kubelet tries again, should a slow controller outlast the plugin's wait. */
const start = (sandbox) => eventually(() => crio.start(sandbox), 60_000);
const relayFiles = () => readdirSync(`${node.stateDir}/annotations`);
const reasons = async (name: string) =>
  (await plane.list(EVENTS)).filter(({ involvedObject }) => involvedObject.name === name).map(({ reason }) => reason);
const configFindings = async () =>
  (await podwireJson(node, "doctor", `--kubeconfig=${plane.kubeconfig}`)).findings.filter(
    ({ check }) => check === "cni-config",
  );

beforeAll(async () => {
  plane = await startPlane(scope);
  plane.startController("--cluster-cidr=10.244.0.0/16", scope);
  const host = await plane.addBareNode("a");
  const KUBECONFIG = await plane.serviceAccountKubeconfig("podwire-agent", { node: "a" });
  node = agentHost(scope, host, [], { KUBECONFIG });
  await node.startAgent();
  await plane.addPool("extra", { ipv4: { cidrs: ["10.249.0.0/22"] }, static: ["10.249.3.0/24"] });
  installMultus(node);
  crio = crioOn(node);
});

// One test ends with `podwire cleanup`, after which the agent has to install the plugin again.
beforeEach(async () => {
  if (!existsSync(node.conflist)) await node.startAgent();
});

test("a pod gets its static address", async () => {
  const pod = await start(await createPod("static", { "podwire.io/ip": "10.249.3.10" }));
  expect(pod.addresses).toEqual(["10.249.3.10"]);
  await crio.stop(pod);
});

test("a pod gets its pool, or is told why not, and one that asks for nothing gets the default", async () => {
  expect((await start(await createPod("pooled", { "podwire.io/pool": "extra" }))).addresses[0]).toMatch(/^10\.249\./);
  await expect(crio.start(await createPod("lost", { "podwire.io/pool": "absent" }))).rejects.toThrow("does not exist");
  expect((await start(await createPod("plain", { "podwire.io/Pool": "extra" }))).addresses[0]).toMatch(/^10\.244\./);
  // A pod of the same name is not the one that is starting.
  expect((await start({ name: "pooled", uid: "earlier" })).addresses[0]).toMatch(/^10\.244\./);
});

test("a sticky pod gets the address that is kept for it", async () => {
  const labels = { app: "db" };
  const template = { metadata: { labels }, spec: { containers: [{ name: "main", image: "app" }] } };
  const spec = { selector: { matchLabels: labels }, template };
  const set = await plane.store.create(STATEFUL_SETS, { metadata: { name: "db", namespace: "default" }, spec });
  const owner = { apiVersion: "apps/v1", kind: "StatefulSet", name: "db", uid: set.metadata.uid, controller: true };
  const pod = await start(await createPod("db-0", { "podwire.io/sticky": "true" }, { ownerReferences: [owner] }));
  const kept = (await plane.blocks()).find(({ claim }) => claim?.pod === "db-0");
  expect(kept.cidr).toBe(`${pod.addresses[0]}/32`);
});

test("a pod joins its Network, and leaves it with DEL", async () => {
  await plane.store.create(NETWORKS, {
    metadata: { name: "blue" },
    spec: { type: "routed", pool: { ipv4: "10.80.0.0/16" } },
  });
  const pod = await start(await createPod("member", { "podwire.io/networks": "blue" }));
  expect(await addressesOn(pod, "net1")).toEqual([expect.stringMatching(/^10\.80\./)]);
  await crio.stop(pod);
  expect(await pod.ipJson("link")).toHaveLength(1);
});

test("neither the agent nor doctor objects to Multus", async () => {
  expect(await configFindings()).toEqual([]);
  // The agent names configs in their order, so by this one's Event it has skipped Multus's.
  const path = `${node.confDir}/05-earlier.conflist`;
  writeFileSync(path, JSON.stringify({ name: "cbr0", plugins: [{ type: "flannel" }] }));
  await plane.expectEvent("a", /OtherNetworkConfig: \S+05-earlier.conflist .*drain the node/);
  rmSync(path);
  expect(node.agent().log()).not.toContain("00-multus");
  expect(JSON.parse(readFileSync(node.conflist, "utf8")).disableGC).toBe(true);
});

/** With the agent away pods start, and one that asked for something is told that it did not get it. */
async function startPodsWithoutAgent() {
  const sandboxes = [await createPod("asking", { "podwire.io/ip": "10.249.3.11" }), await createPod("modest")];
  await node.agent().stop();
  for (const pod of await Promise.all(sandboxes.map(crio.start))) expect(pod.addresses[0]).toMatch(/^10\.244\./);
  expect(await configFindings()).toMatchObject([{ problem: expect.stringMatching(/without their.*default\/asking/) }]);

  const abandoned = `${node.stateDir}/annotations/killed.reply`;
  writeFileSync(abandoned, "");
  utimesSync(abandoned, 1, 1);
  await node.startAgent();
  await plane.expectEvent("asking", /RequestIgnored: the pod started without podwire.io\/ip/);
  await eventually(() => expect(relayFiles()).toEqual([`${sandboxes[0].uid}.missed`]));
  expect(await reasons("modest")).toEqual([]);
}

/** After a reboot a pod waits for the agent, and keeps its request. */
async function reboot() {
  const sandbox = await createPod("rebooted", { "podwire.io/ip": "10.249.3.12" });
  await node.agent().stop();
  rmSync(`${node.stateDir}/v1`, { recursive: true });
  await expect(crio.start(sandbox)).rejects.toThrow("the agent has not told the plugin");
  node.launchAgent();
  expect((await start(sandbox)).addresses).toEqual(["10.249.3.12"]);
}

/** Cleanup removes podwire's files, and leaves Multus's. */
async function cleanUp() {
  await node.agent().stop();
  writeFileSync(`${node.conflist}.damaged`, "{");
  await node.namespace.run([PODWIRE, "cleanup", ...node.dirFlags]);
  expect(readdirSync(node.confDir)).toEqual(["00-multus.conf"]);
  expect(readdirSync(node.binDir)).toEqual(["multus-shim"]);
  expect(existsSync(node.stateDir)).toBe(false);
}

story("the agent goes away, the node reboots, and podwire is removed", [startPodsWithoutAgent, reboot, cleanUp]);
