import { readFileSync } from "node:fs";
import { Address, Prefix } from "@podwire/shared/ip";
import { beforeAll, expect } from "vitest";
import { parseAllDocuments } from "yaml";
import { echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import {
  type Cluster,
  installPodwire,
  type Node,
  PAUSE_IMAGE,
  type Pod,
  podManifest,
  startCluster,
} from "../harness/index.ts";
import { story } from "../harness/story.ts";

// One story, since the first steps need the default pool to be the only one, and the later ones add pools.
const scope = suiteScope();
const POD_MS = 240_000;
let cluster: Cluster;
let one: Node;
let two: Node;
/** The manual's first pod, from which later steps probe. */
let client: Pod;

const manual = readFileSync(new URL("../../../docs/addresses.md", import.meta.url), "utf8");
const tasks = new Map(
  manual.split(/^#+ /m).flatMap((section) => {
    const yaml = section.match(/^```yaml\n(.*?)^```/ms)?.[1];
    return yaml ? [[section.split("\n")[0], yaml]] : [];
  }),
);
const done = new Set<string>();

/** Applies the YAML under a heading of the manual, with an image that the nodes have. */
async function perform(heading: string) {
  const input = tasks.get(heading).replaceAll("image: app", `image: ${PAUSE_IMAGE}`);
  await cluster.kubectl(["apply", "--validate=strict", "-f", "-"], { input });
  done.add(heading);
  const pools = parseAllDocuments(input).filter((document) => document.get("kind") === "AddressPool");
  for (const pool of pools) {
    await cluster.kubectl(["wait", "--for=condition=Accepted", `addresspool/${pool.getIn(["metadata", "name"])}`]);
  }
}

const blocks = async (where: string) =>
  (await cluster.get("addressblocks", `--field-selector=${where}`)).items.map(({ spec }) => spec);
const isIn = (cidr: string, address: string) => Prefix.parse(cidr).contains(Address.parse(address));
const describes = (name: string, pattern: RegExp) =>
  eventually(async () => expect(await cluster.kubectl(["describe", "pod", name])).toMatch(pattern), 60_000);

/** Waits for a pod that the scheduler places. */
async function scheduled(name: string) {
  const nodeName = await eventually(async () => (await cluster.get("pod", name)).spec.nodeName ?? false, 60_000);
  return cluster.findPod(name, nodeName === one.name ? one : two);
}

beforeAll(async () => {
  cluster = await startCluster(scope, { dualStack: true, kubeProxy: false });
  [one, two] = cluster.nodes;
  const config = {
    clusterCidr: "10.244.0.0/27",
    blockSize: 29,
    blockGrace: "2s",
    cooldown: "2s",
    apiServer: cluster.server,
  };
  await installPodwire(cluster, { config });
});

const running = async () =>
  (await cluster.get("pods", "-l", "app=crowd", "--field-selector=status.phase=Running")).items.map(
    ({ status }) => status.podIP,
  );

/** Of forty pods on one node, in /29 blocks, fifteen start, and the rest say that the pool is exhausted. */
async function exhaustDefaultPool() {
  const { metadata, spec } = podManifest("crowd", one);
  const template = { metadata: { labels: metadata.labels }, spec };
  const set = { replicas: 40, selector: { matchLabels: metadata.labels }, template };
  await cluster.apply({ apiVersion: "apps/v1", kind: "ReplicaSet", metadata, spec: set });
  await eventually(async () => expect(await running()).toHaveLength(15), POD_MS);
  await eventually(async () => {
    expect(await cluster.kubectl(["events"])).toMatch(/Pod\/crowd-.*no free address on this node in pool default/);
    expect((await cluster.get("addresspool", "default")).status.ipv4.blocks.free).toBe("0");
  }, 60_000);
}

/** The rest start once a second pool is applied. */
async function addSecondPool() {
  const spec = { ipv4: { cidrs: ["10.244.1.0/24"], blockSize: 29 } };
  await cluster.apply({ apiVersion: "podwire.io/v1alpha1", kind: "AddressPool", metadata: { name: "second" }, spec });
  await eventually(async () => expect(new Set(await running()).size).toBe(40), POD_MS);
  expect((await running()).filter((address) => isIn("10.244.1.0/24", address))).toHaveLength(25);
}

/** After a scale-down the node keeps one block. */
async function scaleDown() {
  await cluster.kubectl(["scale", "replicaset", "crowd", "--replicas=0"]);
  await eventually(async () => expect(await blocks(`spec.node=${one.name}`)).toHaveLength(1), POD_MS);
  await cluster.kubectl(["delete", "addresspool", "second"]);
}

/** A pod draws on a pool that was added and extended. */
async function addAndExtendPool() {
  await perform("Add a pool");
  await perform("Extend a pool, or leave a range out");
  await perform("Choose a pod's pool");
  client = await scheduled("batch");
  expect(client.addresses).toEqual([expect.stringMatching(/^10\.24[56]\./), expect.stringMatching(/^fd00:10:245:/)]);
  await eventually(async () =>
    expect((await cluster.get("addresspool", "extra")).status.ipv4.blocks.total).toBe(String(2 * 1024 - 4)),
  );
}

/** A namespace's pods get its pool, and are not masqueraded. */
async function useNamespacePool() {
  await perform("Give namespaces their own pool");
  const pod = await eventually(() => cluster.startPod("till", one, { namespace: "payments" }));
  expect(isIn("10.247.0.0/20", pod.addresses[0])).toBe(true);
  const { namespace, addresses } = cluster.outside;
  await echoServer(namespace);
  await namespace.ip(`route add 10.247.0.0/20 via ${one.addresses[0]}`);
  expect(await probe(pod, "tcp", addresses[0])).toBe(pod.addresses[0]);
  expect(await probe(client, "tcp", addresses[0])).toBe(client.node.addresses[0]);
}

/** A node's pool serves it until it is drained, and its block goes with the last pod. */
async function useAndDrainNodePool() {
  await cluster.kubectl(["label", "node", two.name, "topology.kubernetes.io/zone=b"]);
  await perform("Give nodes their own pool");
  const early = await cluster.startPod("early", two);
  expect(isIn("10.248.0.0/16", early.addresses[0])).toBe(true);
  await echoServer(early);

  await perform("Retire a pool");
  await eventually(async () => expect(await blocks("spec.pool=zone-b")).toMatchObject([{ phase: "Recalled" }]));
  expect(isIn("10.248.0.0/16", (await cluster.startPod("late", two)).addresses[0])).toBe(false);
  await probe(one.namespace, "tcp", early.addresses[0]);
  await cluster.kubectl(["delete", "pod", "early"]);
  await eventually(async () => expect(await blocks("spec.pool=zone-b")).toEqual([]));
}

/** A pinned block is leased to its node. */
async function pinBlock() {
  await perform("Pin a block to a node");
  await eventually(async () => {
    expect((await cluster.get("addressblock", "10-246-7-0-24")).spec.phase).toBe("Active");
    expect(await two.namespace.ip("route show 10.246.7.0/24")).toContain(`via ${one.addresses[0]}`);
  });
}

/** A pod gets its static address, and is reached there. */
async function useStaticAddress() {
  await perform("Give a pod a static address");
  const server = await scheduled("licence-server");
  expect(server.addresses).toEqual(["10.249.0.10"]);
  await echoServer(server);
  for (const from of [client, one.namespace, two.namespace]) await eventually(() => probe(from, "tcp", "10.249.0.10"));
}

/** A sticky pod moves to the other node with its addresses, and a client reaches it there. */
async function moveStickyPod() {
  await perform("Keep a StatefulSet's addresses");
  await scheduled("db-1");
  const before = await scheduled("db-0");
  const { uid } = (await cluster.get("pod", "db-0")).metadata;
  await cluster.kubectl(["cordon", before.node.name]);
  await cluster.kubectl(["delete", "pod", "db-0"]);
  await eventually(async () => (await cluster.get("pod", "db-0")).metadata.uid !== uid);
  const after = await scheduled("db-0");
  expect(after.node.name).not.toBe(before.node.name);
  expect(after.addresses).toEqual(before.addresses);
  expect(after.addresses).toHaveLength(2);
  await echoServer(after);
  for (const [family, address] of after.addresses.entries()) {
    expect(await eventually(() => probe(client, "tcp", address))).toBe(client.addresses[family]);
    await eventually(() => probe(before.node.namespace, "udp", address));
  }
}

/** A sticky address is freed when its set is scaled below it, or deleted. */
async function freeStickyAddresses() {
  const owners = async () => (await blocks("spec.pool=extra")).flatMap(({ claim }) => claim?.pod ?? []).sort();
  expect(await owners()).toEqual(["db-0", "db-0", "db-1", "db-1"]);
  await cluster.kubectl(["scale", "statefulset", "db", "--replicas=1"]);
  await eventually(async () => expect(await owners()).toEqual(["db-0", "db-0"]), 60_000);
  await cluster.kubectl(["delete", "statefulset", "db"]);
  await eventually(async () => expect(await owners()).toEqual([]), 60_000);
}

/** Every YAML example of the manual has been applied. */
function expectEveryTaskApplied() {
  expect([...done].sort()).toEqual([...tasks.keys()].sort());
  expect(manual.match(/^```yaml/gm)).toHaveLength(done.size);
}

/** A wrong request fails that pod alone, and kubectl describe names the cause. */
async function refuseWrongRequests() {
  const wrong = [
    ["taken", "ip", "10.249.0.10", /10\.249\.0\.10 is taken by pod default\/licence-server/],
    ["dynamic", "ip", "10.245.3.3", /10\.245\.3\.3 is outside the ranges that pool extra sets aside/],
    ["foreign", "ip", "172.16.0.1", /no one pool holds 172\.16\.0\.1/],
    ["malformed", "ip", "10.249.0.300", /FailedCreatePodSandBox.*podwire\.io\/ip: .*10\.249\.0\.300/],
    ["unknown", "pool", "nowhere", /FailedCreatePodSandBox.*pool .*nowhere.* does not exist/],
    ["forbidden", "pool", "payments", /FailedCreatePodSandBox.*does not select namespace default/],
    ["lone", "sticky", "true", /podwire\.io\/sticky is for pods of a StatefulSet/],
  ];
  await cluster.apply(
    ...wrong.map(([name, key, value]) => podManifest(name, one, { annotations: { [`podwire.io/${key}`]: value } })),
  );
  await cluster.startPod("sound", one);
  for (const [name, , , cause] of wrong) {
    await describes(name, cause);
    expect((await cluster.get("pod", name)).status.phase).toBe("Pending");
  }

  await cluster.kubectl(["delete", "pod", "licence-server"]);
  expect((await cluster.findPod("taken", one)).addresses).toEqual(["10.249.0.10"]);
}

story("a cluster outgrows its pool, runs the manual's tasks, and refuses wrong requests", [
  exhaustDefaultPool,
  addSecondPool,
  scaleDown,
  addAndExtendPool,
  useNamespacePool,
  useAndDrainNodePool,
  pinBlock,
  useStaticAddress,
  moveStickyPod,
  freeStickyAddresses,
  expectEveryTaskApplied,
  refuseWrongRequests,
]);
