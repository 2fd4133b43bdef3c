import { once } from "node:events";
import { join } from "node:path";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { parse } from "yaml";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { settingsInAlias, startGuest } from "../../lab/networks/guest.ts";
import { addressesOn, expectTraffic, kernelObjects } from "../../lab/networks/inspect.ts";
import { expectIsolation } from "../../lab/networks/isolation.ts";
import { networkObject } from "../../lab/networks/lab.ts";
import { readManual } from "../../lab/networks/manual.ts";
import { echoServer, eventually, PODWIRE, probe, run, suiteScope, testScope } from "../../support/index.ts";
import { type Cluster, installPodwire, podManifest, podwireLogs, startCluster } from "../harness/index.ts";
import { story } from "../harness/story.ts";

// The manual's Networks, on real kubelets.
const scope = suiteScope();
const manual = readManual(scope, "networks.md");
const joining = (networks: string) => ({ annotations: { "podwire.io/networks": networks } });
const WAYS = { blue: { labels: { tier: "storage" } }, lan: joining("lan"), patch: joining("patch") };
const pods = {};
let cluster: Cluster;
/** The Networks and their pods. A test that deletes them unsets this, and the next test creates them again. */
let created: Promise<void> | undefined;

async function startPod(name: string, node, options) {
  const pod = await cluster.startPod(name, node, options);
  await echoServer(pod);
  return { ...pod, extra: await addressesOn(pod, "net1") };
}

const deletePods = (...names: string[]) => cluster.kubectl(["delete", "pods", ...names]);

beforeAll(async () => {
  cluster = await startCluster(scope);
  await installPodwire(cluster);
});

beforeEach(async () => {
  created ??= createNetworksAndPods();
  await created;
});

async function createNetworksAndPods(): Promise<void> {
  await cluster.kubectl(["apply", "-f", join(manual.cwd, "networks.yaml")]);
  await cluster.kubectl(["wait", "--for=condition=Ready", "pwnet", "--all"]);
  await Promise.all(
    Object.entries(WAYS).map(async ([network, way]) => {
      pods[network] = await Promise.all(cluster.nodes.map((node) => startPod(`${network}-${node.name}`, node, way)));
    }),
  );
}

test.each(Object.keys(WAYS))("pods on two nodes talk over %s, and keep one pod IP", async (network) => {
  const [one, other] = pods[network];
  await expectTraffic(one, one.extra, other.extra);
  await expectTraffic(other, other.extra, one.extra);
  expect(one.addresses).toEqual([expect.stringMatching(/^10\.244\./)]);
});

test("no network reaches another, the default one or a node, and none is reached from them", () =>
  expectIsolation(Object.values(pods), cluster.nodes));

test("a Service that the default network reaches is not reached by a routed one", async () => {
  const [pod] = pods.blue;
  const api = (await cluster.get("service", "kubernetes")).spec.clusterIP;
  function connects() {
    const socket = connectTcp(pod.path, api, 443);
    return once(socket, "connect", { signal: AbortSignal.timeout(2000) }).finally(() => socket.destroy());
  }
  await eventually(connects);
  await run(["nsenter", `--net=${pod.path}`, "ip", "route", "add", api, "via", "169.254.1.1", "dev", "net1", "onlink"]);
  await expect(connects()).rejects.toThrow(/aborted/);
});

test("podwire get reads Kubernetes too", async () => {
  const table = await cluster.namespace.run([PODWIRE, "get", "networks"], { env: { KUBECONFIG: cluster.kubeconfig } });
  expect(table).toMatch(/^patch +wire +10.82.0.0\/30/m);
});

test("a process that holds a pod's TAP talks to a pod on the other node", async () => {
  const { path } = await cluster.startPod("vm", cluster.nodes[0], joining("lan@tap0:tap"));
  const [link] = JSON.parse(await run(["nsenter", `--net=${path}`, "ip", "-json", "link", "show", "tap0"]));
  const guest = await startGuest(testScope(), { path, name: "tap0" }, settingsInAlias(link));
  await expectTraffic(guest, guest.extra, pods.lan[1].extra);
  await expectTraffic(pods.lan[1], pods.lan[1].extra, guest.extra);
});

test("NetworkPolicy covers the default network only", async () => {
  const [one, other] = pods.lan;
  const spec = { podSelector: { matchLabels: { app: other.name } }, policyTypes: ["Ingress"] };
  await cluster.apply({ apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata: { name: "deny" }, spec });
  testScope().defer(async () => {
    await cluster.kubectl(["delete", "networkpolicy", "deny"]);
    await eventually(() => probe(one, "udp", other.addresses[0], { timeoutMs: 500 }), 30_000);
  });
  await eventually(() => expect(probe(one, "udp", other.addresses[0], { timeoutMs: 500 })).rejects.toThrow());
  await expectTraffic(one, one.extra, other.extra);
});

test.each([
  ["blue", { type: "wire", pool: { ipv4: "10.80.0.0/16", ipv6: "fd00:80::/64" } }, /cannot change/],
  ["lan", { type: "bridged", pool: { ipv4: "10.83.0.0/24" } }, /the ranges cannot change/],
  ["new", { type: "routed", pool: { ipv4: "10.83.0.1/24" } }, /no host bits/],
  ["new", { type: "routed", pool: { ipv4: "10.83.0.0/24" }, gateway: "10.83.0.1" }, /only for a bridged network/],
])("the API server refuses %s as %j", async (name, spec, message) => {
  await expect(cluster.apply(networkObject(name, spec))).rejects.toThrow(message);
});

/** A pod that cannot join gets an Event that names the network, and the manual's starts once it can. */
async function joinOnceAllowed() {
  const [node] = cluster.nodes;
  await cluster.kubectl(["create", "namespace", "guests"]);
  await eventually(() => cluster.apply(podManifest("stranger", node, { namespace: "guests", ...joining("blue") })));
  await cluster.apply(podManifest("lost", node, joining("absent")));
  await cluster.apply(podManifest("router", node, parse(manual.read("pod.yaml")).metadata));
  await eventually(async () => {
    const events = await cluster.kubectl(["events", "--all-namespaces", "--types=Warning"]);
    expect(events).toMatch(/Pod\/stranger .*namespace guests may not join network blue/);
    expect(events).toMatch(/Pod\/lost .*network absent does not exist/);
    expect(events).toMatch(/Pod\/router .*wire patch already has its two ends/);
  }, 60_000);

  await deletePods("lost", pods.patch[0].name);
  const router = await cluster.findPod("router", node);
  for (const [link, network] of Object.entries({ net1: "lan", uplink: "patch", net2: "blue" })) {
    await expectTraffic(router, await addressesOn(router, link), pods[network][1].extra);
  }
}

/** A Network in use outlives its deletion, and then leaves no kernel object. */
async function deleteNetworksInUse() {
  created = undefined;
  await cluster.kubectl(["delete", "pwnet", "--all", "--wait=false"]);
  await eventually(async () => {
    const messages = (await cluster.get("pwnet")).items.map(({ status }) => status.conditions[0].message);
    expect(messages).toEqual(Array(3).fill("it is being deleted, and waits for its attachments to go"));
  });
  for (const [one, other] of [pods.blue, pods.lan]) await expectTraffic(one, one.extra, other.extra);
  for (const { namespace } of cluster.nodes) expect(await kernelObjects(namespace)).not.toEqual([]);

  await deletePods("--all");
  await eventually(async () => {
    for (const { namespace } of cluster.nodes) expect(await kernelObjects(namespace)).toEqual([]);
    expect(await cluster.kubectl(["get", "pwnet,addresspools", "-o", "name"])).toBe("addresspool.podwire.io/default");
  }, 60_000);
  expect(await podwireLogs(cluster)).not.toMatch(/forbidden|denied|EPERM|EACCES|EROFS/i);
}

story("a pod takes over a wire's end, and the Networks are deleted while in use", [
  joinOnceAllowed,
  deleteNetworksInUse,
]);
