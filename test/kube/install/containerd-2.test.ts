import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { callPlugin, echoServer, Namespace, probe, suiteScope, testScope } from "../../support/index.ts";
import { type Cluster, installPodwire, type Pod, startCluster, tools } from "../harness/index.ts";
import { story } from "../harness/story.ts";
import { expectPodTraffic, expectServiceTraffic, startEchoPods } from "./reachability.ts";

await tools("containerd");

// All that differs from the defaults: containerd 2, dual-stack, VXLAN, the paths of k3s, and at first no kube-proxy.
const cni = { binDir: "/var/lib/rancher/k3s/data/cni", confDir: "/var/lib/rancher/k3s/agent/etc/cni/net.d" };
const scope = suiteScope();
let cluster: Cluster;
let pods: Pod[];

beforeAll(async () => {
  cluster = await startCluster(scope, { containerd: 2, dualStack: true, kubeProxy: false, cni });
  const config = { apiServer: cluster.server, mode: "vxlan" };
  await installPodwire(cluster, { config, kustomization: { components: ["paths"] } });
  pods = await startEchoPods(cluster);
});

/** Given the API server's address, it boots and carries both families with no kube-proxy. */
async function reachPodsWithoutKubeProxy() {
  await expectPodTraffic(cluster, pods);
}

/** Once kube-proxy runs, Services and NodePorts reach pods in both families. */
async function reachServicesWithKubeProxy() {
  for (const node of cluster.nodes) await node.startKubeProxy();
  await expectServiceTraffic(cluster, pods);
}

story("pods are reached with no kube-proxy, and Services once it runs", [
  reachPodsWithoutKubeProxy,
  reachServicesWithKubeProxy,
]);

test("containerd 2 speaks CNI 1.1.0 and asks for STATUS", async () => {
  const [node] = cluster.nodes;
  expect((await cluster.get("node", node.name)).status.nodeInfo.containerRuntimeVersion).toMatch("containerd://2.");
  const results = node.file("/var/lib/cni/results");
  const cached = readdirSync(results).find((name) => name.endsWith("-eth0")) ?? "";
  expect(JSON.parse(readFileSync(join(results, cached), "utf8")).result.cniVersion).toBe("1.1.0");
  // The kubelet's poll, every five seconds, starts a plugin that lives for some tens of milliseconds.
  const watch = "until grep -saho CNI_COMMAND=STATUS /proc/[0-9]*/environ | grep .; do :; done";
  expect(await node.run(["timeout", "45", "sh", "-c", watch])).toMatch("CNI_COMMAND=STATUS");
});

test("what the agent installed wires a pod on a host with no libc and no tools", async () => {
  const scope = testScope();
  const root = scope.tempDir();
  cpSync(cluster.nodes[0].file(cni.binDir), join(root, cni.binDir), { recursive: true, verbatimSymlinks: true });
  mkdirSync(join(root, "proc"));
  const host = await Namespace.create(scope, "host");
  const pod = await Namespace.create(scope, "pod", { bare: true });
  writeFileSync(join(root, "netns"), "");

  const call = (verb: string, config: { type: string }) => {
    const executable = join(scope.tempDir(), "bare-host");
    const steps = `mount --bind ${pod.path} ${root}/netns && mount -t proc proc ${root}/proc && chroot ${root} ${cni.binDir}/${config.type}`;
    writeFileSync(executable, `#!/bin/sh\nexec unshare --mount sh -c '${steps}'\n`, { mode: 0o755 });
    const env = { CNI_NETNS: "/netns", CNI_PATH: cni.binDir };
    const ifname = config.type === "loopback" ? "lo" : "eth0";
    return callPlugin(host, verb, { cniVersion: "1.0.0", name: "pods", ...config }, { pod, executable, env, ifname });
  };
  const network = { type: "podwire", subnets: ["10.1.5.0/24"], stateDir: "/state" };
  expect(await call("ADD", { type: "loopback" })).toMatchObject({ exitCode: 0 });
  expect(await call("ADD", network)).toMatchObject({ exitCode: 0, output: { ips: [{ address: "10.1.5.2/32" }] } });
  await host.ip("address add 192.0.2.1/32 dev lo");
  await echoServer(host);
  expect(await probe(pod, "tcp", "192.0.2.1")).toBe("10.1.5.2");
  expect(await call("DEL", network)).toMatchObject({ exitCode: 0 });
});
