// A cluster like k3s, which states its range only in its nodes' podCIDRs, with kube-proxy in nftables mode.
import { beforeAll, expect } from "vitest";
import { echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import { type Cluster, type Pod, startCluster } from "../harness/index.ts";
import { story } from "../harness/story.ts";
import { expectWorkingNetwork } from "./reachability.ts";
import { expectHealthyPool, installRelease, statusOf } from "./release-file.ts";

const RANGE = "10.42.0.0/16";
const scope = suiteScope();
let cluster: Cluster;
let pods: Pod[];
/** A pod that started while the pool had the wrong range. */
let early: Pod;

beforeAll(async () => {
  cluster = await startCluster(scope, { clusterCidr: RANGE, proxyMode: "nftables" });
});

const problems = async () => (await statusOf(cluster)).problems.map(({ reason, name }) => `${reason} ${name}`);

/** Sets clusterCidr for the controller alone, which spares the agents a rollout, and waits for each node's block. */
async function setClusterCidr(range: string) {
  await cluster.kubectl(["set", "env", "-n=kube-system", "deploy/podwire-controller", `PODWIRE_CLUSTER_CIDR=${range}`]);
  await eventually(async () => {
    const { blocks } = await statusOf(cluster);
    const active = blocks.filter(({ cidr, phase }) => phase === "Active" && cidr.startsWith(range.slice(0, 6)));
    expect(active).toHaveLength(cluster.nodes.length);
  }, 60_000);
}

async function installUnedited() {
  await installRelease(cluster);
  pods = await expectWorkingNetwork(cluster);
  await expectHealthyPool(cluster, [RANGE], /podCIDRs/);
  for (const { namespace } of cluster.nodes) {
    expect(await namespace.run(["nft", "list", "table", "ip", "kube-proxy"])).toContain("default/echo");
  }
}

/** The wrong range shows on every node. */
async function setWrongRange() {
  await cluster.kubectl(["delete", "pod", pods[0].name]);
  await setClusterCidr("10.244.0.0/16");
  early = await cluster.startPod("early", cluster.nodes[0]);
  await echoServer(early);
  expect(early.addresses).toEqual([expect.stringMatching(/^10\.244\./)]);
  expect(await problems()).toEqual(expect.arrayContaining(["PodCIDRMismatch node-1", "PodCIDRMismatch node-2"]));
}

/** Only the pod with a wrong address is listed, and it keeps its traffic meanwhile. */
async function correctRange() {
  await setClusterCidr(RANGE);
  await eventually(async () => expect(await problems()).toEqual(["RestartNeeded default/early"]));
  expect(await probe(pods[1], "tcp", early.addresses[0])).toBe(pods[1].addresses[0]);
}

/** With a new address it reaches a Service unmasqueraded, the old block goes, and podwire never blamed its annotation. */
async function restartPod() {
  await cluster.kubectl(["delete", "pod", early.name]);
  const restarted = await cluster.startPod(early.name, early.node);
  const { clusterIP } = (await cluster.get("service", "echo")).spec;
  expect(await eventually(() => probe(restarted, "tcp", clusterIP))).toBe(restarted.addresses[0]);
  await eventually(
    async () => expect(JSON.stringify((await statusOf(cluster)).blocks)).not.toContain("10.244."),
    90_000,
  );
  expect(await problems()).toEqual([]);
  const warnings = await cluster.kubectl(["events", "--types=Warning"]);
  expect(warnings).toContain("PodCIDRMismatch");
  expect(warnings).not.toContain("BadAnnotation");
}

story("it needs no edit, and a wrong range can be corrected under running pods", [
  installUnedited,
  setWrongRange,
  correctRange,
  restartPod,
]);
