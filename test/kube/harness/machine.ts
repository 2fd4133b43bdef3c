import { existsSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { eventually } from "../../support/eventually.ts";
import type { Namespace } from "../../support/namespace.ts";
import { type RunOptions, run } from "../../support/process.ts";
import { type CniPaths, containerdConfig, DEFAULT_PATHS } from "./node-config.ts";

export interface MachineOptions {
  /** Images to load. */
  archives: string[];
  /** Folders of programs, which come before the system's. */
  programs?: string[];
  cni?: CniPaths;
}

export const START_MS = 60_000;
export const CONTAINERD_SOCKET = "/run/containerd/containerd.sock";
const TASKS = "/run/containerd/io.containerd.runtime.v2.task/k8s.io";

/** Makes a network namespace a machine, with files and processes of its own, and starts containerd there. */
export async function startMachine(namespace: Namespace, name: string, options: MachineOptions) {
  const { archives, programs = [], cni = DEFAULT_PATHS } = options;
  const { scope } = namespace;
  const env = { PATH: [...programs, "/usr/sbin:/usr/bin:/sbin:/bin"].join(":") };
  const dir = scope.tempDir();

  const unshare = ["unshare", "--mount", "--uts", "--pid", "--cgroup", "--fork", "--kill-child", "--mount-proc"];
  const script = join(import.meta.dirname, "node-init.sh");
  const machine = namespace.start(["setpriv", "--pdeathsig=KILL", ...unshare, "sh", script, name, dir]);
  scope.defer(() => machine.stop("SIGKILL"));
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
  scope.defer(powerOff);

  writeFileSync(`${dir}/containerd.toml`, containerdConfig(cni));
  await launch("containerd", `--config=${dir}/containerd.toml`);
  await eventually(() => existsSync(file(CONTAINERD_SOCKET)), START_MS);
  for (const archive of archives) await loadImage(archive);

  return {
    /** Where this process finds one of the machine's files. Its programs log to /var/log/PROGRAM.log. */
    file,
    /** Runs a command with the machine's view of files, processes and network. */
    run: runInside,
    /** Starts a program there that keeps running. */
    launch,
    ctr,
    loadImage,
    /** Ends every process on the machine at once. */
    powerOff,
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
