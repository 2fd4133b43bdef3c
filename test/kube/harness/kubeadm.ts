// A cluster made by the real `kubeadm init` and `kubeadm join`. It differs from a stock one in that its images hold the
// programs built here, a shell loop stands in for systemd, and there is no CoreDNS.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import type { Scope } from "../../support/scope.ts";
import { PAUSE_IMAGE, testImages } from "./images.ts";
import { type KubeadmImage, kubeadmImages } from "./kubeadm-images.ts";
import { kubectlOf } from "./kubectl.ts";
import { startMachine } from "./machine.ts";
import { createNetwork, type Host } from "./network.ts";
import { kubeletConfig } from "./node-config.ts";
import { type PodOptions, startPod } from "./pods.ts";
import { tools } from "./tools.ts";

const REPOSITORY = "localhost/kubernetes";
const PATCHES = "/etc/kubernetes/patches";
const SERVICE_CIDR = "10.96.0.0/12,fd00:10:96::/112";
const KUBEADM_MS = 240_000;

/** What kubeadm's drop-in for kubelet.service runs, with its Restart=always. The arguments are KUBELET_EXTRA_ARGS. */
const KUBELET_UNIT = `
while sleep 0.5; do
  [ -f /var/lib/kubelet/config.yaml ] && [ -f /var/lib/kubelet/kubeadm-flags.env ] || continue
  . /var/lib/kubelet/kubeadm-flags.env
  kubelet --bootstrap-kubeconfig=/etc/kubernetes/bootstrap-kubelet.conf --kubeconfig=/etc/kubernetes/kubelet.conf \\
    --config=/var/lib/kubelet/config.yaml $KUBELET_KUBEADM_ARGS "$@" >>/var/log/kubelet.log 2>&1
done`;

/** A dual-stack control plane node and a worker, which stay NotReady until a pod network is installed. */
export async function startKubeadmCluster(scope: Scope, podNetworkCidr: string) {
  const { namespace, addHost } = await createNetwork(scope, [4, 6]);
  const { controlPlane, kubeProxy } = await kubeadmImages();
  const hosts = [await addHost("control-plane"), await addHost("worker")];
  const nodes = await Promise.all([
    prepareMachine(hosts[0], [controlPlane, kubeProxy]),
    prepareMachine(hosts[1], [kubeProxy]),
  ]);
  const [first, worker] = nodes;
  const version = await first.kubeadm("version", "--output=short");

  // The checks that a small or old test machine fails.
  const common = [`--patches=${PATCHES}`, "--ignore-preflight-errors=NumCPU,Mem,Swap,SystemVerification"];
  await first.kubeadm(
    "init",
    `--pod-network-cidr=${podNetworkCidr}`,
    `--service-cidr=${SERVICE_CIDR}`,
    `--kubernetes-version=${version}`,
    `--image-repository=${REPOSITORY}`,
    "--skip-phases=addon",
    ...common,
  );
  // Only a config file can keep kube-proxy from sizing the machine's conntrack table, and it rules out the flags above.
  const stored = ["--kubeconfig=/etc/kubernetes/admin.conf", "get", "configmap", "kubeadm-config", "-n=kube-system"];
  const clusterConfig = await first.run([
    "kubectl",
    "--cache-dir=/run/kubectl",
    ...stored,
    "-o=jsonpath={.data.ClusterConfiguration}",
  ]);
  const documents = [parse(clusterConfig), KUBE_PROXY_CONFIG].map((document) => JSON.stringify(document));
  writeFileSync(first.file("/etc/kubernetes/kube-proxy.yaml"), documents.join("\n---\n"));
  const addon = ["init", "phase", "addon", "kube-proxy", "--config=/etc/kubernetes/kube-proxy.yaml"];
  if (!(await first.kubeadm(...addon, "--print-manifest")).includes("maxPerCore: 0")) {
    throw new Error("kubeadm dropped conntrack.maxPerCore, so kube-proxy would change this machine's settings");
  }
  await first.kubeadm(...addon);

  const [, ...joinArgs] = (await first.kubeadm("token", "create", "--print-join-command")).trim().split(/\s+/);
  await worker.kubeadm(...joinArgs, ...common);

  const kubeconfig = first.file("/etc/kubernetes/admin.conf");
  const plane = { scope, namespace, kubeconfig, ...(await kubectlOf(namespace, kubeconfig)) };
  return {
    ...plane,
    nodes,
    outside: await addHost("outside"),
    startPod: (name: string, node: typeof first, pod?: PodOptions) => startPod(plane, name, node, pod),
  };
}

const KUBE_PROXY_CONFIG = {
  apiVersion: "kubeproxy.config.k8s.io/v1alpha1",
  kind: "KubeProxyConfiguration",
  conntrack: { maxPerCore: 0, tcpEstablishedTimeout: "0s", tcpCloseWaitTimeout: "0s" },
  oomScoreAdj: 0,
};

/** A machine as it is before kubeadm runs: the images loaded, forwarding on, and the kubelet waiting for its config. */
async function prepareMachine(host: Host, images: KubeadmImage[]) {
  const dir = host.namespace.scope.tempDir();
  const [pause] = await testImages();
  const archives = [pause, ...images.map(({ archive }) => archive)];
  const machine = await startMachine(host.namespace, host.name, { archives, programs: [await tools("kubernetes")] });

  // kubeadm's pods create host paths under /usr, and kubeadm may load a module. Neither may reach the real machine.
  for (const name of ["upper", "work"]) mkdirSync(join(dir, name));
  await machine.run([
    "mount",
    "-t",
    "overlay",
    "-o",
    `lowerdir=/usr,upperdir=${dir}/upper,workdir=${dir}/work`,
    "overlay",
    "/usr",
  ]);
  await machine.run(["rm", "-f", "/usr/sbin/modprobe", "/usr/bin/systemctl"]);
  for (const setting of ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv6/conf/default/forwarding"])
    host.namespace.sysctl(setting, 1);

  async function kubeadm(...args: string[]): Promise<string> {
    try {
      return await machine.run(["kubeadm", ...args], { timeoutMs: KUBEADM_MS, env: { HOME: "/run" } });
    } catch (cause) {
      const logs = await machine.run(["sh", "-c", "tail -n 20 /var/log/kubelet.log /var/log/pods/*/*/* || true"]);
      throw new Error(`kubeadm ${args[0]} failed on ${host.name}:\n${logs}`, { cause });
    }
  }

  const version = await kubeadm("version", "--output=short");
  const wanted = await kubeadm(
    "config",
    "images",
    "list",
    `--kubernetes-version=${version}`,
    `--image-repository=${REPOSITORY}`,
  );
  for (const image of [{ name: PAUSE_IMAGE, serves: ["pause"] }, ...images]) {
    const tags = wanted.split("\n").filter((tag) => image.serves.some((name) => tag.includes(`/${name}:`)));
    await machine.ctr("images", "tag", image.name, ...tags);
  }

  // kubeadm keeps its own address, authentication and authorization.
  const {
    address: _address,
    authentication: _authentication,
    authorization: _authorization,
    ...confined
  } = kubeletConfig(host);
  const patch = { ...confined, cgroupDriver: "cgroupfs", enforceNodeAllocatable: ["none"] };
  mkdirSync(machine.file(PATCHES), { recursive: true });
  writeFileSync(machine.file(`${PATCHES}/kubeletconfiguration+merge.json`), JSON.stringify(patch));
  await machine.launch("sh", "-c", KUBELET_UNIT, "kubelet", `--node-ip=${host.addresses}`);
  return { ...host, ...machine, kubeadm };
}
