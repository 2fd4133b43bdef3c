// BGP on real kubelets and kube-proxy, from the manifests as they are. The nodes' gateway runs BIRD, and is the client.
import { beforeAll, expect } from "vitest";
import { parse } from "yaml";
import { startBird } from "../../lab/bgp/routers.ts";
import { learntBy } from "../../lab/bgp/site.ts";
import { readManual } from "../../lab/networks/manual.ts";
import { ECHO_PORT, echoServer, eventually, probe, startFlow, suiteScope } from "../../support/index.ts";
import { type Cluster, installPodwire, type Node, type Pod, podManifest, startCluster } from "../harness/index.ts";
import { story } from "../harness/story.ts";

const scope = suiteScope();
const manual = readManual(scope, "bgp.md");
const GATEWAY = ["192.0.2.1", "2001:db8::1"];
const BALANCED = ["203.0.113.7", "2001:db8:1b::7"];
const WAIT_MS = 60_000;
let cluster: Cluster;
let pod: Pod;

beforeAll(async () => {
  cluster = await startCluster(scope, { dualStack: true });
  await installPodwire(cluster);
  const config = manual.read("bird.conf").replace(/192\.168\.0\.0\/16 (.*)/, '192.0.2.0/24 $1 password "open sesame";');
  await startBird(cluster.namespace, config.replace("::/56+", "::/56+, 2001:db8:1b::/64+"));
});

const patch = (kind: string, name: string, body: object, ...more: string[]) =>
  cluster.kubectl(["patch", kind, name, "--type=merge", "-p", JSON.stringify(body), ...more]);
const shows = (row: RegExp) =>
  eventually(async () => expect(await cluster.kubectl(["get", "bgppeers"])).toMatch(row), WAIT_MS);
const leadTo = (addresses: string[], nodes: Node[]) =>
  eventually(async () => {
    const learnt = await learntBy(cluster.namespace);
    const hops = [0, 1].map((family) => nodes.map((node) => node.addresses[family]).join());
    expect(addresses.map((address) => learnt[address] ?? "")).toEqual(hops);
  }, WAIT_MS);
/** The gateway reaches an echo server at each, which sees its own address. */
async function answer(addresses: string[]) {
  for (const [family, to] of addresses.entries()) {
    await eventually(
      async () => expect(await probe(cluster.namespace, "tcp", to, { timeoutMs: 500 })).toBe(GATEWAY[family]),
      WAIT_MS,
    );
  }
}

async function refuseBadPeers() {
  const good = parse(manual.read("peer.yaml"));
  for (const [change, words] of [
    [{ address: "router" }, /IP address, or gateway/],
    [{ localAsn: 23_456 }, /reserved/],
    [{ communities: ["70000:1"] }, /no-export/],
    [{ password: {} }, /either secretKeyRef or file/],
  ] as const) {
    await expect(cluster.apply({ ...good, spec: { ...good.spec, ...change } })).rejects.toThrow(words);
  }
}

/** With no Secret there is no session. */
async function peerWithPassword() {
  await cluster.kubectl(["apply", "--validate=strict", "-f", "-"], { input: manual.read("full.yaml") });
  await shows(/rack +gateway +64512 +0 +2 +node-1: no password, and 1 more/);
  await cluster.kubectl([
    "-n",
    "kube-system",
    "create",
    "secret",
    "generic",
    "podwire-bgp",
    "--from-literal=rack=open sesame",
  ]);
  await shows(/rack +gateway +64512 +2 +2 +\d/);
}

async function moveStickyPod() {
  const { metadata, spec } = podManifest("db", cluster.nodes[0], { annotations: { "podwire.io/sticky": "true" } });
  const template = { metadata: { labels: metadata.labels, annotations: metadata.annotations }, spec };
  const set = { replicas: 1, selector: { matchLabels: metadata.labels }, template };
  await cluster.apply({ apiVersion: "apps/v1", kind: "StatefulSet", metadata: { name: "db" }, spec: set });
  const held = [];
  for (const node of cluster.nodes) {
    await patch("statefulset", "db", { spec: { template: { spec: { nodeName: node.name } } } });
    await eventually(async () => (await cluster.get("pod", "db-0")).spec.nodeName === node.name, WAIT_MS);
    pod = await cluster.findPod("db-0", node);
    held.push(pod.addresses);
    await echoServer(pod);
    await leadTo(pod.addresses, [node]);
    await answer(pod.addresses);
  }
  expect(held[1]).toEqual(held[0]);
}

async function followEndpoints() {
  const [one, two] = cluster.nodes;
  await patch("bgppeer", "rack", { spec: { loadBalancers: ["203.0.113.0/24", "2001:db8:1b::/64"] } });
  const ofService = { type: "LoadBalancer", ipFamilyPolicy: "RequireDualStack", externalTrafficPolicy: "Local" };
  const spec = { ...ofService, selector: { app: "db" }, ports: [{ port: ECHO_PORT }] };
  await cluster.apply({ apiVersion: "v1", kind: "Service", metadata: { name: "web" }, spec });
  await patch(
    "service",
    "web",
    { status: { loadBalancer: { ingress: BALANCED.map((ip) => ({ ip })) } } },
    "--subresource=status",
  );
  await leadTo(BALANCED, [two]);
  await answer(BALANCED);

  await echoServer(await cluster.startPod("web", one));
  await patch("service", "web", { spec: { selector: { app: "web" } } });
  await leadTo(BALANCED, [one]);
  await answer(BALANCED);
  await patch("service", "web", { spec: { externalTrafficPolicy: "Cluster" } });
  await leadTo(BALANCED, [one, two]);
  await cluster.kubectl(["label", "node", one.name, "node.kubernetes.io/exclude-from-external-load-balancers="]);
  await leadTo(BALANCED, [two]);
}

/** Neither a pod's address nor a load balancer's is ever withdrawn. */
async function rollOut() {
  const monitor = cluster.namespace.start(["ip", "monitor", "route"]);
  const flows = await Promise.all(pod.addresses.map((to) => startFlow(cluster.namespace, to)));
  const ports = async () =>
    (await cluster.namespace.run(["ss", "-Htn", "state", "established", "sport = 179"])).match(/\S+ *$/gm) ?? [];
  const before = await ports();
  await cluster.kubectl(["-n", "kube-system", "rollout", "restart", "daemonset/podwire-agent"]);
  await cluster.kubectl(["-n", "kube-system", "rollout", "status", "daemonset/podwire-agent"], {
    timeoutMs: 3 * WAIT_MS,
  });
  await eventually(
    async () => expect((await ports()).filter((port) => !before.includes(port))).toHaveLength(2),
    WAIT_MS,
  );
  for (const flow of flows) expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
  await leadTo(BALANCED, [cluster.nodes[1]]);
  expect(monitor.log()).not.toContain("Deleted");
}

async function deleteNodeAndPeer() {
  const [one, two] = cluster.nodes;
  const hops = async () => [...new Set(Object.values(await learntBy(cluster.namespace)))].sort();
  await cluster.kubectl(["delete", "node", one.name]);
  await eventually(async () => expect(await hops()).toEqual(two.addresses));
  await cluster.kubectl(["delete", "bgppeer", "rack"]);
  await eventually(async () => expect(await hops()).toEqual([]));
}

story("a router follows pods and load balancers, through a rollout", [
  refuseBadPeers,
  peerWithPassword,
  moveStickyPod,
  followEndpoints,
  rollOut,
  deleteNodeAndPeer,
]);
