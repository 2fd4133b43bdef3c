// Clusters of one node, which have no room for a second controller.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { echoServer, eventually, probe, startFlow, testScope } from "../../support/index.ts";
import {
  applyManifests,
  type Cluster,
  loadPodwire,
  MANIFESTS,
  nodesReady,
  type Pod,
  podwirePods,
  rolledOut,
  startCluster,
} from "../harness/index.ts";
import { release } from "../harness/release.ts";
import { story } from "../harness/story.ts";
import { releasedBuild } from "../upgrade/builds.ts";
import { expectServiceTraffic } from "./reachability.ts";

const RELEASED_MANIFESTS = join((await releasedBuild()).root, "manifests");
const { manifest, image } = await release();

const phases = async (cluster: Cluster) => (await podwirePods(cluster)).map(({ status }) => status.phase).sort();

/** Runs `change`, and expects it to replace the agent and the controller and to leave no other pod. */
async function expectReplacedBy(cluster: Cluster, change: () => Promise<unknown>) {
  const names = async () => (await podwirePods(cluster)).map(({ metadata }) => metadata.name);
  const before = await names();
  await change();
  await rolledOut(cluster);
  expect((await names()).filter((name) => before.includes(name))).toEqual([]);
  expect(await phases(cluster)).toEqual(["Running", "Running"]);
}

let cluster: Cluster;
let client: Pod;
let server: Pod;

async function applyUnedited() {
  cluster = await startCluster(testScope(), { nodes: 1 });
  await loadPodwire(cluster, image);
  await cluster.kubectl(["apply", "-f", manifest]);
  await nodesReady(cluster);
  [client, server] = await Promise.all(["client", "server"].map((name) => cluster.startPod(name, cluster.nodes[0])));
  await echoServer(server);
  expect(await probe(client, "tcp", server.addresses[0])).toBe(client.addresses[0]);
  await expectServiceTraffic(cluster, [client, server]);
  await rolledOut(cluster);
  expect(await phases(cluster)).toEqual(["Running", "Running"]);
}

async function enforcePolicy() {
  const ingress = [{ from: [{ podSelector: { matchLabels: { trusted: "yes" } } }] }];
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "server" },
    spec: { podSelector: { matchLabels: { app: "server" } }, ingress },
  });
  const ask = () => probe(client, "tcp", server.addresses[0], { timeoutMs: 1000 });
  await eventually(() => expect(ask()).rejects.toThrow());
  await cluster.kubectl(["label", "pod", "client", "trusted=yes"]);
  await eventually(ask);
}

async function upgradeUnderTraffic() {
  const text = readFileSync(manifest, "utf8");
  const [{ image: current }] = (await podwirePods(cluster))[0].spec.containers;
  await cluster.nodes[0].ctr("images", "tag", current, "localhost/podwire:next");
  const flow = await startFlow(client, server.addresses[0]);
  const input = text.replaceAll(current, "localhost/podwire:next");
  await expectReplacedBy(cluster, () => cluster.kubectl(["apply", "-f", "-"], { input }));
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
}

story("the release's podwire.yaml, unedited, gives pods, Services and policy, and is upgraded", [
  applyUnedited,
  enforcePolicy,
  upgradeUnderTraffic,
]);

test("the first release's manifests are upgraded, and a setting that stops the controller fails the rollout", async () => {
  const cluster = await startCluster(testScope(), { nodes: 1 });
  await loadPodwire(cluster);
  await cluster.kubectl(["apply", "-k", RELEASED_MANIFESTS]);
  await nodesReady(cluster);
  expect(await phases(cluster)).toEqual(["Pending", "Running", "Running"]);
  await expectReplacedBy(cluster, () => cluster.kubectl(["apply", "-k", MANIFESTS]));

  await applyManifests(cluster, { config: { quarantine: "soon" } });
  await eventually(async () => {
    const [{ status }] = await podwirePods(cluster, "controller");
    expect(status.containerStatuses[0].lastState.terminated.message).toMatch(/quarantine.*not a duration/);
  }, 60_000);
  const status = ["rollout", "status", "deployment/podwire-controller", "-n", "kube-system", "--timeout=2s"];
  await expect(cluster.kubectl(status)).rejects.toThrow(/0 of 1 updated replicas are available/);
  await cluster.startPod("meanwhile", cluster.nodes[0]);

  await cluster.kubectl(["apply", "-k", MANIFESTS]);
  await rolledOut(cluster);
});
