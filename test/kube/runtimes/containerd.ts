import { mkdirSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { eventually } from "../../support/eventually.ts";
import type { Namespace } from "../../support/namespace.ts";
import { testImages } from "../harness/images.ts";
import { CONTAINERD_SOCKET, START_MS, startMachine } from "../harness/machine.ts";
import { DEFAULT_PATHS } from "../harness/node-config.ts";
import { connectCri } from "./cri.ts";

export interface Network {
  conflist: object;
  /** Executables, by the name to install each under. */
  plugins: Record<string, string>;
}

/** Starts containerd on `host` with one network and no kubelet. `programs` may hold another containerd. */
export async function startContainerd(host: Namespace, { conflist, plugins }: Network, programs: string[] = []) {
  const [pause] = await testImages();
  const machine = await startMachine(host, "runtime", { archives: [pause], programs });
  const [binDir, confDir] = [machine.file(DEFAULT_PATHS.binDir), machine.file(DEFAULT_PATHS.confDir)];
  mkdirSync(binDir, { recursive: true });
  for (const [name, path] of Object.entries(plugins)) symlinkSync(path, `${binDir}/${name}`);
  writeFileSync(`${confDir}/network.tmp`, JSON.stringify(conflist));
  renameSync(`${confDir}/network.tmp`, `${confDir}/10-network.conflist`);
  const cri = connectCri(host.scope, machine.file(CONTAINERD_SOCKET));
  await eventually(cri.networkReady, START_MS);
  return { ...machine, cri };
}
