import { beforeAll, expect, test } from "vitest";
import { eventually, probe, start, suiteScope, testScope } from "../../support/index.ts";
import {
  type Cluster,
  loadPodwire,
  MANIFESTS,
  nodesReady,
  POD_NETWORK_TESTS,
  type Pod,
  podwireLogs,
  podwirePods,
  rolledOut,
  runUpstream,
  startCluster,
  tools,
} from "../harness/index.ts";
import { story } from "../harness/story.ts";
import { expectPodTraffic, expectServiceTraffic, startEchoPods } from "./reachability.ts";

await tools("e2e");

// The unedited manifests, on IPv4 and the system's containerd.
const scope = suiteScope();
let cluster: Cluster;
let pods: Pod[];
/** What `kubectl get nodes` printed before the install. */
let nodesBefore: string;

beforeAll(async () => {
  cluster = await startCluster(scope);
  await loadPodwire(cluster);
  nodesBefore = await cluster.kubectl(["get", "nodes"]);
  await cluster.kubectl(["apply", "-k", MANIFESTS]);
  await nodesReady(cluster);
  pods = await startEchoPods(cluster);
});

test("one kubectl apply takes both nodes from NotReady to Ready", async () => {
  expect(nodesBefore.match(/NotReady/g)).toHaveLength(2);
  await nodesReady(cluster);
});

test("pods reach pods and the outside, and hostPorts reach pods", async () => {
  await expectPodTraffic(cluster, pods);
});

test("on an open switch the routes are direct, and there is no tunnel", async () => {
  await eventually(() => probe(pods[0], "udp", pods[1].addresses[0]));
  for (const [index, { namespace }] of cluster.nodes.entries()) {
    expect((await namespace.ipJson(`route get ${pods[1 - index].addresses[0]}`))[0].dev).toBe("eth0");
    expect(await namespace.ipJson("link show type vxlan")).toEqual([]);
  }
});

test("Services and NodePorts reach pods", () => expectServiceTraffic(cluster, pods));

/** `status`, `whois` and `doctor` work in an agent's container, and find nothing wrong. */
async function diagnoseFromAgent() {
  const agents = await podwirePods(cluster, "agent");
  const [{ name, node, addresses }] = pods;
  const agent = agents.find(({ spec }) => spec.nodeName === node.name).metadata.name;
  const podwire = async (...words: string[]) =>
    JSON.parse(await cluster.kubectl(["exec", "-n", "kube-system", agent, "--", "podwire", ...words, "-o", "json"]));
  await rolledOut(cluster);
  expect(await podwire("doctor")).toMatchObject({ node: node.name, findings: [], unchecked: [] });
  expect(await podwire("status")).toMatchObject({ problems: [] });
  expect((await podwire("whois", addresses[0])).matches).toMatchObject([{ pod: `default/${name}`, ifname: "eth0" }]);
}

/** Kubernetes' conformance tests of pod traffic and hostPorts pass. */
async function runConformance() {
  const { passed, failed } = await runUpstream(cluster, POD_NETWORK_TESTS);
  expect(failed).toEqual([]);
  expect(passed).toHaveLength(5);
}

/** Swapped lease annotations are put back, and move no route. */
async function swapLeaseAnnotations() {
  const leases = async () =>
    (await cluster.get("nodes")).items.map((node) => node.metadata.annotations["podwire.io/pod-cidrs"]);
  const before = await leases();
  const monitors = cluster.nodes.map(({ namespace }) => ({
    namespace,
    monitor: start(testScope(), namespace.enter(["ip", "-4", "monitor", "route"])),
  }));
  // A route of the test's own shows that a monitor is listening, and later that it has caught up.
  const mark = async (table: number) => {
    for (const { namespace, monitor } of monitors) {
      await eventually(async () => {
        await namespace.ip(
          ...["add", "delete"].map((verb) => `route ${verb} blackhole 198.51.100.0/24 table ${table}`),
        );
        return monitor.log().includes(`table ${table}`);
      });
    }
  };

  await mark(101);
  for (const [index, { name }] of cluster.nodes.entries()) {
    await cluster.kubectl(["annotate", "--overwrite", "node", name, `podwire.io/pod-cidrs=${before[1 - index]}`]);
  }
  await eventually(async () => expect(await leases()).toEqual(before));
  await expectPodTraffic(cluster, pods);
  await mark(102);
  // Routes to single pods come and go as the conformance tests' pods end.
  for (const { monitor } of monitors) expect(monitor.log()).not.toMatch(/10\.244\.\d+\.\d+\/\d+/);
}

/** A node whose podCIDR disagrees with the pool gets a warning. A podCIDR cannot be unset. */
async function setMismatchedPodCidr() {
  await cluster.kubectl(["patch", "node", "node-1", "--patch", JSON.stringify({ spec: { podCIDR: "172.31.0.0/24" } })]);
  await eventually(async () => {
    expect(await cluster.kubectl(["events", "--types=Warning"])).toMatch(/PodCIDRMismatch.*172\.31\.0\.0\/24/);
  });
}

/** No pod of podwire's restarted, or was refused anything. */
async function expectNoRestartOrRefusal() {
  await rolledOut(cluster);
  expect((await podwirePods(cluster)).map((pod) => pod.status.containerStatuses[0].restartCount)).toEqual([0, 0, 0]);
  const logs = await podwireLogs(cluster);
  expect(logs).toMatch(/^podwire-agent-/m);
  expect(logs).not.toMatch(/forbidden|denied|EPERM|EACCES|EROFS/i);
}

story("a healthy install passes conformance and withstands edits to its Nodes, with no restart or refusal", [
  diagnoseFromAgent,
  runConformance,
  swapLeaseAnnotations,
  setMismatchedPodCidr,
  expectNoRestartOrRefusal,
]);
