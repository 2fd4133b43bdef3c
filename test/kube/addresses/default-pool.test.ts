// Where the default pool's ranges come from, on a real API server, with the rights that the manifests give.
import { beforeAll, beforeEach, expect, onTestFinished, test } from "vitest";
import { EVENTS, PODS, POOLS } from "../../../controller/api/index.ts";
import { eventually, PODWIRE, start, suiteScope, testScope } from "../../support/index.ts";
import { MANIFESTS, PAUSE_IMAGE } from "../harness/index.ts";
import { releasedBuild } from "../upgrade/builds.ts";
import { lossyProxy } from "./lossy-proxy.ts";
import { type Plane, startPlane } from "./plane.ts";

const RELEASE = await releasedBuild();
const scope = suiteScope();
let plane: Plane;

beforeAll(async () => {
  plane = await startPlane(scope);
});
beforeEach(async () => {
  await plane.clear();
  await plane.kubectl(["delete", "configmap", "kubeadm-config", "kube-proxy", "-n=kube-system", "--ignore-not-found"]);
});

const addConfigMap = (name: string, data: object) =>
  plane.apply({ apiVersion: "v1", kind: "ConfigMap", metadata: { name, namespace: "kube-system" }, data });
const setKubeadm = (range: string) =>
  addConfigMap("kubeadm-config", { ClusterConfiguration: `networking:\n  podSubnet: ${range}\n` });
const setKubeProxy = (range: string) => addConfigMap("kube-proxy", { "config.conf": `clusterCIDR: ${range}\n` });
const expectRanges = (...cidrs: string[]) =>
  eventually(async () => expect((await plane.poolStatus("default")).cidrs).toEqual(cidrs), 30_000);
const expectLogged = (controller, pattern: RegExp) =>
  eventually(() => expect(controller.log()).toMatch(pattern), 30_000);
const podwireStatus = async (...flags: string[]) =>
  (await plane.namespace.attempt([PODWIRE, "status", `--kubeconfig=${plane.kubeconfig}`, ...flags])).stdout;
const problems = async (wanted: string) =>
  JSON.parse(await podwireStatus("-o", "json")).problems.filter(({ reason }) => reason === wanted);

test("kubeadm's ranges come first, and the log, an Event, the pool and status say so", async () => {
  await setKubeadm("10.8.0.0/22,fd00:8::/60");
  await setKubeProxy("10.9.0.0/16");
  const controller = plane.startController("");
  await expectRanges("10.8.0.0/22", "fd00:8::/60");
  const source = "ConfigMap kube-system/kubeadm-config";
  await expectLogged(controller, /took 10\.8\.0\.0\/22 in \/26, fd00:8::\/60 in \/68 from ConfigMap/);
  await plane.expectEvent("default", /PoolCreated/);
  const described = await plane.kubectl(["describe", "addresspool", "default"]);
  expect(described).toMatch(new RegExp(`podwire.io/source: ${source}[^]*Normal +PoolCreated .*${source}`));
  expect(await podwireStatus()).toContain(`pool default took its ranges from ${source}`);
  await plane.expectEvent("default", /ClusterCIDRMismatch: ConfigMap kube-system\/kube-proxy .*10\.9\.0\.0\/16/);
  expect(await problems("ClusterCIDRMismatch")).toHaveLength(1);

  await plane.editSpec(POOLS, "default", { ipv4: { cidrs: ["10.8.0.0/22", "10.9.0.0/16"], blockSize: 26 } });
  expect(await podwireStatus()).not.toMatch(/took its ranges|ClusterCIDRMismatch/);
});

test("a malformed ConfigMap is reported, and the next source serves", async () => {
  await setKubeadm("10.8.0.0/33");
  await setKubeProxy("10.9.0.0/16");
  plane.startController("");
  await expectRanges("10.9.0.0/16");
  await plane.expectEvent("default", /ClusterCIDRUnreadable: .*kubeadm-config.*10\.8\.0\.0\/33/);
});

test("the controller waits for a node, whose podCIDR then gives the range", async () => {
  const controller = plane.startController("");
  await expectLogged(controller, /waits for the first Node/);
  const taints = [{ key: "node.cloudprovider.kubernetes.io/uninitialized", effect: "NoSchedule" }];
  await plane.addNode("a", { spec: { taints } });
  await expectLogged(controller, /waits for the nodes' podCIDRs/);
  await plane.kubectl(["patch", "node", "a", "--patch", JSON.stringify({ spec: { podCIDR: "10.42.0.0/24" } })]);
  await expectRanges("10.42.0.0/16");
  await plane.addNode("b", { spec: { podCIDRs: ["10.42.200.0/24"] } });
  await plane.expectPublished("b", "10.42.200.0/24");
});

test("a forbidden ConfigMap is not taken for absent; once it is, the defaults serve both families of Services", async () => {
  const restore = () => plane.kubectl(["apply", "-k", MANIFESTS]);
  onTestFinished(restore);
  const role = await plane.get("clusterrole", "podwire-controller");
  await plane.apply({ ...role, rules: role.rules.filter(({ resources }) => !resources.includes("configmaps")) });
  await plane.addNode("a");
  const controller = plane.startController("");
  await expectLogged(controller, /cannot make the default pool: .*forbidden.*set clusterCidr/);
  await plane.expectEvent("default", /ClusterCIDRUnreadable: .*forbidden/);
  expect(await problems("NoPool")).toMatchObject([{ message: expect.stringContaining("the controller's log") }]);
  expect(await plane.list(POOLS)).toEqual([]);

  await restore();
  await expectRanges("10.244.0.0/16", "fd00:10:244::/56");
  await plane.expectEvent("default", /PoolCreated: .*from podwire's defaults/);
});

test("an API error is not taken for an absent ConfigMap", async () => {
  await setKubeadm("10.8.0.0/15");
  await plane.addNode("a", { spec: { podCIDRs: ["10.8.0.0/24"] } });
  let isFailing = true;
  const apiServer = await lossyProxy(testScope(), plane.loopback, (_, path) => isFailing && /configmaps/.test(path));
  const command = [PODWIRE, "controller", `--api-server=${apiServer}`];
  const controller = start(testScope(), command, { env: { KUBECONFIG: plane.loopback } });
  await expectLogged(controller, /kubeadm-config.*HTTP 504.*trying again/);
  isFailing = false;
  await expectRanges("10.8.0.0/15");
});

test("an upgrade that drops clusterCidr leaves the pool alone, and blockSize then changes its blocks only", async () => {
  await setKubeadm("10.8.0.0/16");
  const released = [RELEASE.executable, "controller", "--cluster-cidr=10.7.0.0/16", "--block-size=26"];
  let controller = start(testScope(), plane.namespace.enter(released), { env: { KUBECONFIG: plane.kubeconfig } });
  await expectRanges("10.7.0.0/16");
  await controller.stop();
  await plane.editSpec(POOLS, "default", { ipv4: { cidrs: ["10.7.0.0/16", "10.6.0.0/16"], blockSize: 26 } });
  const { spec } = await plane.get("addresspool", "default");

  controller = plane.startController("");
  await plane.addNode("a");
  await plane.expectPublished("a", "10.6.0.0/26");
  expect(await problems("ClusterCIDRMismatch")).toHaveLength(1);
  expect((await plane.get("addresspool", "default")).spec).toEqual(spec);
  await controller.stop();

  plane.startController("--block-size 27");
  const resized = { ...spec, ipv4: { ...spec.ipv4, blockSize: 27 } };
  await eventually(async () => expect((await plane.get("addresspool", "default")).spec).toEqual(resized));
});

test("after a correction, status lists 50 pods to restart and counts the rest", async () => {
  await plane.addNode("a");
  await plane.report("a");
  const first = plane.startController("--cluster-cidr 10.7.0.0/16");
  await plane.expectBlocks({ "10.7.0.0/24": "a Active" });
  const spec = { nodeName: "a", terminationGracePeriodSeconds: 0, containers: [{ name: "main", image: PAUSE_IMAGE }] };
  for (let index = 2; index < 55; index++) {
    const metadata = { name: `pod-${index}`, namespace: "default" };
    await plane.store.create(PODS, { metadata, spec });
    await plane.store.patch(PODS, metadata, { status: { podIP: `10.7.0.${index}` } });
  }
  expect(await problems("RestartNeeded")).toEqual([]);
  await first.stop();

  plane.startController("--cluster-cidr 10.8.0.0/16");
  await plane.report("a", { want: [{ pool: "default", family: 4, blocks: 1 }] });
  await plane.expectPublished("a", "10.7.0.0/24,10.8.0.0/24");
  const listed = await problems("RestartNeeded");
  expect(listed).toHaveLength(51);
  expect(listed.at(-1).message).toMatch(/^3 more pods are not listed/);

  await plane.report("a", { released: [(await plane.block("10.7.0.0/24")).lease.id] });
  await plane.expectPublished("a", "10.8.0.0/24");
  expect((await plane.list(EVENTS)).map(({ reason }) => reason)).not.toContain("BadAnnotation");
});
