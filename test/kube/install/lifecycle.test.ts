import { appendFileSync, copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, expect } from "vitest";
import { readLoader } from "../../../controller/agent/install/executable-elf.ts";
import { librariesOf } from "../../../scripts/image/programs.ts";
import { echoServer, eventually, PODWIRE, probe, startFlow, suiteScope } from "../../support/index.ts";
import { buildPodwireImage } from "../harness/images.ts";
import {
  applyManifests,
  type Cluster,
  installPodwire,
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
import { helm, valuesFlag } from "./helm.ts";
import { hostState } from "./host-state.ts";
import { expectPodTraffic, HOST_PORT, startEchoPods } from "./reachability.ts";

const { chart } = await release();

// One install from start to end. There is no kube-proxy, so that every change to a host is podwire's.
const PLUGIN = "/opt/cni/bin/podwire";
const UPGRADE = { images: [{ name: "podwire", newName: "localhost/podwire", newTag: "next" }] };
const scope = suiteScope();
let cluster: Cluster;
let config: object;
let pods: Pod[];
let pristine: object[];

beforeAll(async () => {
  cluster = await startCluster(scope, { dualStack: true, kubeProxy: false });
  config = { apiServer: cluster.server, mode: "vxlan" };
  for (const node of cluster.nodes) {
    mkdirSync(node.file("/opt/cni/bin"), { recursive: true });
    writeFileSync(node.file("/opt/cni/bin/another-plugin"), "");
    // The kubelet adds rules of its own a moment after it starts.
    await eventually(async () => /KUBE-FIREWALL/.test(await node.run(["nft", "list", "ruleset"])));
  }
  pristine = await Promise.all(cluster.nodes.map(hostState));
  await installPodwire(cluster, { config });
  pods = await startEchoPods(cluster);
  await expectPodTraffic(cluster, pods);
  await rolledOut(cluster);
});

/** Runs `change` under steady TCP and UDP between pods, to the outside and to a hostPort, in both families. */
async function losingNothing(change: () => Promise<void>): Promise<void> {
  const [a, b] = pods;
  const flows = await Promise.all(
    [0, 1].flatMap((family) => [
      startFlow(a, b.addresses[family]),
      startFlow(b, cluster.outside.addresses[family]),
      startFlow(cluster.outside.namespace, a.node.addresses[family], { port: HOST_PORT }),
    ]),
  );
  await change();
  for (const outcome of await Promise.all(flows.map((flow) => flow.stop()))) {
    expect(outcome).toMatchObject({ lost: 0, broken: 0 });
    expect(outcome.sent).toBeGreaterThan(100);
  }
}

/** The same executable with a library that differs, as a release built on a newer system would have. */
async function buildNextRelease(): Promise<string> {
  const dir = scope.tempDir();
  const library = (await librariesOf(PODWIRE)).find((path) => path.includes("libatomic")) ?? "";
  copyFileSync(library, join(dir, basename(library)));
  appendFileSync(join(dir, basename(library)), "next");
  await buildPodwireImage(["--name=localhost/podwire:next", `--output=${dir}/next.tar`], { LD_LIBRARY_PATH: dir });
  return `${dir}/next.tar`;
}

/** A rolling upgrade loses no packet, and the plugin answers throughout. */
async function upgradeUnderTraffic() {
  await loadPodwire(cluster, await buildNextRelease());
  const loaders = () => cluster.nodes.map((node) => readLoader(node.file(PLUGIN))?.path);
  const [oldLoader] = loaders();
  const [node] = cluster.nodes;
  const calls = `until [ -e /run/upgraded ]; do CNI_COMMAND=VERSION ${PLUGIN} || exit; done`;

  await losingNothing(async () => {
    const upgrade = async () => {
      await applyManifests(cluster, { config, kustomization: UPGRADE });
      await rolledOut(cluster);
      writeFileSync(node.file("/run/upgraded"), "");
    };
    const [answers] = await Promise.all([node.run(["nice", "sh", "-c", calls], { timeoutMs: 200_000 }), upgrade()]);
    expect(answers).toMatch("supportedVersions");
  });
  expect(loaders()).not.toContain(oldLoader);
  for (const pod of await podwirePods(cluster)) expect(pod.spec.containers[0].image).toBe("localhost/podwire:next");
}

/** A bad ConfigMap stops one new pod with the key and the fix, while old and new pods have a network. */
async function applyBadConfig() {
  await losingNothing(async () => {
    await applyManifests(cluster, { config: { ...config, mode: "vxlna" }, kustomization: UPGRADE });
    const refusal = (pod) => pod.status.containerStatuses?.[0].lastState.terminated?.message;
    const stopped = await eventually(async () => (await podwirePods(cluster, "agent")).find(refusal) ?? false, 60_000);
    expect(refusal(stopped)).toMatch(/mode.*auto.*direct.*vxlan/s);
    expect((await cluster.get("daemonset", "podwire-agent", "-n", "kube-system")).status.numberReady).toBe(1);

    const late = await cluster.startPod(
      "late",
      cluster.nodes.find(({ name }) => name === stopped.spec.nodeName),
    );
    await echoServer(late);
    for (const pod of pods) expect(await probe(pod, "tcp", late.addresses[0])).toBe(pod.addresses[0]);

    await applyManifests(cluster, { config, kustomization: UPGRADE });
    await rolledOut(cluster);
  });
}

/** The clean-up manifest waits for the agents to go, then leaves each host as it was found. */
async function uninstall() {
  await cluster.kubectl(["apply", "-k", join(MANIFESTS, "cleanup")]);
  await eventually(async () => {
    const reasons = (await podwirePods(cluster, "cleanup")).map((pod) => pod.status.conditions[0].reason);
    expect(reasons).toEqual(["Unschedulable", "Unschedulable"]);
  });

  await cluster.kubectl(["delete", "pods", "--all"]);
  await cluster.kubectl(["delete", "-k", MANIFESTS, "--ignore-not-found"]);
  await cluster.kubectl(["rollout", "status", "daemonset/podwire-cleanup", "-n", "kube-system", "--timeout=55s"]);
  expect(await Promise.all(cluster.nodes.map(hostState))).toEqual(pristine);
  await cluster.kubectl(["delete", "-k", join(MANIFESTS, "cleanup")]);
}

/** Helm installs it again from the packed chart, in a namespace of its own. */
async function reinstallWithHelm() {
  const values = valuesFlag(scope, { config: { ...config, clusterCidr: "10.99.0.0/16,fd00:99::/56" } });
  await helm(cluster, "install", "podwire", chart, "--namespace=podwire", "--create-namespace", values);
  await rolledOut(cluster, "podwire");
  await nodesReady(cluster);
  const [a, b] = await Promise.all(cluster.nodes.map((node) => cluster.startPod(`again-${node.name}`, node)));
  await echoServer(b);
  expect(await probe(a, "tcp", b.addresses[0])).toMatch(/^10\.99\./);
}

story("an install is upgraded, survives a bad config, is removed, and is installed again by Helm", [
  upgradeUnderTraffic,
  applyBadConfig,
  uninstall,
  reinstallWithHelm,
]);
