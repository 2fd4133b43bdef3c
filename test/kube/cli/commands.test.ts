import { readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { agentHost } from "../../support/agent.ts";
import { eventually, PODWIRE, run, suiteScope, testScope } from "../../support/index.ts";
import { type ControlPlane, MANIFESTS, startControlPlane, tools } from "../harness/index.ts";

// kubectl podwire, away from any node. There is no kubelet, so the tests write pods' statuses.
const scope = suiteScope();
const plugins = scope.tempDir();
const POD_IPS = { podIP: "10.244.0.7", podIPs: [{ ip: "10.244.0.7" }, { ip: "fd00:10:244::7" }] };
let plane: ControlPlane;

beforeAll(async () => {
  plane = await startControlPlane(scope, { dualStack: true });
  symlinkSync(PODWIRE, join(plugins, "kubectl-podwire"));
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
  const env = { KUBECONFIG: plane.kubeconfig };
  plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16,fd00:10:244::/56"], { env });
  await agentHost(scope, await plane.addBareNode("a"), [], env).startAgent();
});

async function podwire(...words: string[]) {
  const command = [join(await tools("kubernetes"), "kubectl"), "podwire", ...words, "-o", "json"];
  const env = { KUBECONFIG: plane.kubeconfig, PATH: `${plugins}:${process.env.PATH}`, PODWIRE_STATE_DIR: plugins };
  const { exitCode, stdout, stderr } = await plane.namespace.attempt(command, { env });
  return { exitCode, stderr, ...JSON.parse(stdout || "{}") };
}

/** The pod is deleted when the test ends. */
async function addPod(metadata, status: object) {
  const spec = { nodeName: "a", automountServiceAccountToken: false, containers: [{ name: "c", image: "none" }] };
  await plane.apply({ apiVersion: "v1", kind: "Pod", metadata, spec });
  const pod = ["pod", metadata.name, "-n", metadata.namespace ?? "default"];
  testScope().defer(() => plane.kubectl(["delete", ...pod, "--force", "--grace-period=0"]));
  const patch = ["patch", ...pod, "--subresource=status"];
  await plane.kubectl([...patch, "--type=merge", "-p", JSON.stringify({ status })]);
}

test("status finds nothing wrong, and then an agent's pod that is not ready", async () => {
  await eventually(async () => {
    expect(await podwire("status")).toMatchObject({ exitCode: 0, nodes: [{ name: "a", ready: true }], problems: [] });
  }, 30_000);
  await plane.apply({
    apiVersion: "v1",
    kind: "ServiceAccount",
    metadata: { name: "default", namespace: "kube-system" },
  });
  const labels = { "app.kubernetes.io/name": "podwire", "app.kubernetes.io/component": "agent" };
  await addPod(
    { name: "agent", namespace: "kube-system", labels },
    { conditions: [{ type: "Ready", status: "False" }] },
  );
  expect(await podwire("status")).toMatchObject({ exitCode: 1, problems: [{ name: "a", reason: "AgentNotReady" }] });
});

test("whois finds a pod by either address or by name, but not one that has finished, and knows Services", async () => {
  await addPod({ name: "done" }, { phase: "Succeeded", ...POD_IPS });
  await addPod({ name: "cart" }, { phase: "Running", ...POD_IPS });
  const cart = { use: "pod", pool: "default", node: "a", pod: "default/cart" };
  expect((await podwire("whois", "10.244.0.7")).matches).toMatchObject([cart]);
  expect((await podwire("whois", "fd00:10:244::7")).matches).toMatchObject([cart]);
  expect((await podwire("whois", "cart", "-n", "default")).matches).toMatchObject([cart, cart]);
  expect((await podwire("whois", "10.96.0.1")).matches).toMatchObject([{ use: "service" }]);
});

test("another context is used, and credentials that may not list pods never deny that one exists", async () => {
  await addPod({ name: "cart" }, { phase: "Running", ...POD_IPS });
  await plane.kubectl(["create", "serviceaccount", "viewer", "-n", "kube-system"]);
  const file = await plane.serviceAccountKubeconfig("viewer");
  const config = parse(readFileSync(file, "utf8"));
  writeFileSync(file, stringify({ ...config, "current-context": "" }));
  const as = [`--kubeconfig=${file}`, `--context=${config["current-context"]}`];
  expect(await podwire("status", ...as)).toMatchObject({ exitCode: 3, stderr: expect.stringContaining("forbidden") });
  expect(await podwire("status", "--context=typo")).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining("typo"),
  });

  await plane.kubectl([
    "create",
    "clusterrole",
    "viewer",
    "--verb=list,watch",
    "--resource=nodes,addresspools,addressblocks",
  ]);
  await plane.kubectl([
    "create",
    "clusterrolebinding",
    "viewer",
    "--clusterrole=viewer",
    "--serviceaccount=kube-system:viewer",
  ]);
  await eventually(async () => expect(await podwire("status", ...as)).toMatchObject({ exitCode: 0 }));
  expect(await podwire("whois", "10.244.0.7", ...as)).toMatchObject({ exitCode: 0, matches: [{ use: "leased" }] });
  expect(await podwire("whois", "cart", ...as)).toMatchObject({ exitCode: 3, matches: [] });
});

test("the API server takes a plan of either scheme as it is printed", async () => {
  for (const [words, ipv4] of [
    ["--cidr 10.64.0.0/12,fd00::/48", "10.76.0.0/14"],
    ["--scheme rings --cidr fd00::/48 --node-id 5", "10.40.0.0/13"],
  ]) {
    const input = await run([PODWIRE, "plan", "--regions", "eu,no", "--zones", "2", ...words.split(" ")]);
    await plane.kubectl(["apply", "--validate=strict", "-f", "-"], { input });
    expect((await plane.get("addresspool", "pods-r2-z2")).spec).toMatchObject({
      ipv4: { cidrs: [ipv4], blockSize: 24 },
      ipv6: { cidrs: ["fd00:0:0:c000::/50"], blockSize: 64 },
      nodeSelector: { matchLabels: { "topology.kubernetes.io/region": "no", "topology.kubernetes.io/zone": "zone-2" } },
    });
    await plane.kubectl(["delete", "-f", "-"], { input });
  }
});
