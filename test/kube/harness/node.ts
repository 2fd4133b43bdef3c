import { existsSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { eventually } from "../../support/eventually.ts";
import { type RunOptions, run } from "../../support/process.ts";
import type { ControlPlane } from "./control-plane.ts";
import { type CniPaths, containerdConfig, DEFAULT_PATHS, kubeletConfig, kubeProxyFlags } from "./node-config.ts";
import { tools } from "./tools.ts";

export interface NodeOptions {
  /** 1 is the system's, and 2 is built on demand. */
  containerd?: 1 | 2;
  /** Where containerd looks for plugins and their config. */
  cni?: CniPaths;
}

export type Node = Awaited<ReturnType<typeof startNode>>;

const START_MS = 60_000;
const TASKS = "/run/containerd/io.containerd.runtime.v2.task/k8s.io";

/** Starts containerd, loads the archives, and registers a kubelet, on a new host. The node has no CNI plugin. */
export async function startNode(plane: ControlPlane, name: string, archives: string[], options: NodeOptions = {}) {
  const bin = await tools("kubernetes");
  const runtime = options.containerd === 2 ? [await tools("containerd")] : [];
  const env = { PATH: [...runtime, bin, "/usr/sbin:/usr/bin:/sbin:/bin"].join(":") };
  const host = await plane.addHost(name);
  const dir = plane.scope.tempDir();

  const unshare = ["unshare", "--mount", "--uts", "--pid", "--cgroup", "--fork", "--kill-child", "--mount-proc"];
  const script = join(import.meta.dirname, "node-init.sh");
  const machine = host.namespace.start(["setpriv", "--pdeathsig=KILL", ...unshare, "sh", script, name, dir]);
  plane.scope.defer(() => machine.stop("SIGKILL"));
  await eventually(() => machine.log().includes("booted")).catch((cause) => {
    throw new Error(`${name} did not boot:\n${machine.log()}`, { cause });
  });
  const init = readFileSync(`/proc/${machine.pid}/task/${machine.pid}/children`, "utf8").trim();

  const file = (path: string) => `/proc/${init}/root${path}`;
  const enter = ["nsenter", `--target=${init}`, "--mount", "--uts", "--pid", "--cgroup", "--net", "--"];
  const runInside = (command: string[], more: RunOptions = {}) =>
    run([...enter, ...command], { ...more, env: { ...env, ...more.env } });
  const launch = (...command: string[]) => runInside(["sh", "-c", '"$0" "$@" >>"/var/log/$0.log" 2>&1 &', ...command]);
  const ctr = (...args: string[]) => runInside(["ctr", "--namespace=k8s.io", ...args], { timeoutMs: 180_000 });
  const loadImage = (archive: string) => ctr("images", "import", archive);

  async function powerOff(): Promise<void> {
    const containers = unless(["ENOENT"], () => readdirSync(file(TASKS))) ?? [];
    await machine.stop("SIGKILL");
    await eventually(() => removeCgroups(containers));
  }
  plane.scope.defer(powerOff);

  writeFileSync(`${dir}/containerd.toml`, containerdConfig(options.cni ?? DEFAULT_PATHS));
  writeFileSync(`${dir}/kubelet.json`, JSON.stringify(kubeletConfig(host)));
  await launch("containerd", `--config=${dir}/containerd.toml`);
  await eventually(() => existsSync(file("/run/containerd/containerd.sock")), START_MS);
  for (const archive of archives) await loadImage(archive);
  await launch(
    "kubelet",
    `--config=${dir}/kubelet.json`,
    `--kubeconfig=${plane.kubeletKubeconfig(name)}`,
    `--node-ip=${host.addresses}`,
  );
  await eventually(() => plane.kubectl(["get", "node", name]), START_MS);

  return {
    ...host,
    /** Where this process finds one of the node's files. Its programs log to /var/log/PROGRAM.log. */
    file,
    /** Runs a command on the node, with the node's view of files, processes and network. */
    run: runInside,
    ctr,
    loadImage,
    /** Ends every process on the node at once. */
    powerOff,
    startKubeProxy: () => launch("kube-proxy", `--kubeconfig=${plane.kubeconfig}`, ...kubeProxyFlags(host)),
  };
}

/** A killed runtime leaves a cgroup for each container: below the caller's own, or with containerd 2 in k8s.io there. */
function removeCgroups(containers: string[]): void {
  for (const line of readFileSync("/proc/self/cgroup", "utf8").trim().split("\n")) {
    const [, controllers = "", path = ""] = line.replace("name=", "").split(":");
    const hierarchy = controllers || (existsSync("/sys/fs/cgroup/unified") ? "unified" : "");
    const own = join("/sys/fs/cgroup", hierarchy, path);
    for (const id of containers) {
      for (const parent of [own, join(own, "k8s.io")]) unless(["ENOENT"], () => rmdirSync(join(parent, id)));
    }
    unless(["ENOENT", "EBUSY"], () => rmdirSync(join(own, "k8s.io")));
  }
}
