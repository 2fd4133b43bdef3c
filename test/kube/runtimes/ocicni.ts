import { symlinkSync, writeFileSync } from "node:fs";
import type { AgentHost } from "../../support/agent.ts";
import { Namespace } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";

const OCICNI = `${await tools("ocicni")}/ocicni`;

export interface Sandbox {
  name: string;
  uid?: string;
  annotations?: Record<string, string>;
  /** An `ocicni.BandwidthConfig`. */
  bandwidth?: object;
}

/** CRI-O's network calls on a node, with the plugin and the config that its agent installs. */
export function crioOn(node: AgentHost) {
  const { scope } = node.namespace;
  const cache = scope.tempDir();
  const call = (verb: string, pods: object[]) =>
    node.namespace.run([OCICNI, verb, node.confDir, cache, node.binDir], { input: JSON.stringify(pods) });

  return {
    /** ADD, then CHECK. The pod is its namespace. */
    async start({ name, uid = `uid-${name}`, ...more }: Sandbox) {
      const pod = await Namespace.create(scope, name, { bare: true });
      const sandbox = { name, namespace: "default", id: pod.name, uid, netns: pod.path, ...more };
      const result = JSON.parse(await call("start", [sandbox]));
      const addresses: string[] = result.ips.map(({ address }) => address.split("/")[0]);
      return Object.assign(pod, { sandbox, result, addresses, veth: result.interfaces[0].name as string });
    },
    check: ({ sandbox }) => call("check", [sandbox]),
    stop: ({ sandbox }) => call("stop", [sandbox]),
    /** What CRI-O does as it starts, with the pods that it has restored. */
    gc: (...pods) =>
      call(
        "gc",
        pods.map(({ sandbox }) => sandbox),
      ),
    status: () => call("status", []),
  };
}

/** Puts the stand-in for Multus first in the node's directory, with podwire as its cluster network. */
export function installMultus({ namespace, binDir, confDir, conflist }: AgentHost): void {
  symlinkSync(OCICNI, `${binDir}/multus-shim`);
  const config = {
    cniVersion: "1.0.0",
    name: "multus-cni-network",
    type: "multus-shim",
    capabilities: { portMappings: true, bandwidth: true, ips: true, "io.kubernetes.cri.pod-annotations": true },
    clusterNetwork: conflist,
    cniDir: namespace.scope.tempDir(),
  };
  writeFileSync(`${confDir}/00-multus.conf`, JSON.stringify(config));
}
