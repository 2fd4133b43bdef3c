import { writeFileSync } from "node:fs";
import { eventually } from "../../support/eventually.ts";
import type { ControlPlane } from "./control-plane.ts";
import { START_MS, startMachine } from "./machine.ts";
import { type CniPaths, type KubeProxyOptions, kubeletConfig, kubeProxyFlags } from "./node-config.ts";
import { tools } from "./tools.ts";

export interface NodeOptions extends KubeProxyOptions {
  /** 1 is the system's, and 2 is built on demand. */
  containerd?: 1 | 2;
  /** Where containerd looks for plugins and their config. */
  cni?: CniPaths;
}

export type Node = Awaited<ReturnType<typeof startNode>>;

/** Starts containerd, loads the archives, and registers a kubelet, on a new host. The node has no CNI plugin. */
export async function startNode(plane: ControlPlane, name: string, archives: string[], options: NodeOptions = {}) {
  const bin = await tools("kubernetes");
  const runtime = options.containerd === 2 ? [await tools("containerd")] : [];
  const host = await plane.addHost(name);
  const dir = plane.scope.tempDir();
  const machine = await startMachine(host.namespace, name, { archives, programs: [...runtime, bin], cni: options.cni });

  writeFileSync(`${dir}/kubelet.json`, JSON.stringify(kubeletConfig(host)));
  await machine.launch(
    "kubelet",
    `--config=${dir}/kubelet.json`,
    `--kubeconfig=${plane.kubeletKubeconfig(name)}`,
    `--node-ip=${host.addresses}`,
  );
  await eventually(() => plane.kubectl(["get", "node", name]), START_MS);

  return {
    ...host,
    ...machine,
    startKubeProxy: () =>
      machine.launch("kube-proxy", `--kubeconfig=${plane.kubeconfig}`, ...kubeProxyFlags(host, options)),
  };
}
