// The cluster for upstream's suites, which PROXY_MODE=nftables and FAST_PATH=true vary.
import { httpGet } from "../../support/agent.ts";
import type { Scope } from "../../support/scope.ts";
import { type Cluster, type ClusterOptions, startCluster } from "./cluster.ts";
import { installPodwire } from "./podwire.ts";

export const FAST_PATH = process.env.FAST_PATH === "true";

export async function startVariedCluster(scope: Scope, options: ClusterOptions = {}): Promise<Cluster> {
  const proxyMode = process.env.PROXY_MODE === "nftables" ? "nftables" : "iptables";
  const cluster = await startCluster(scope, { ...options, proxyMode });
  const fast = { config: { fastPath: true }, kustomization: { components: ["fast-path"] } };
  await installPodwire(cluster, FAST_PATH ? fast : {});
  return cluster;
}

/** Of all nodes together. */
export async function fastPathHits({ nodes }: Cluster): Promise<number> {
  const pages = await Promise.all(nodes.map(({ namespace }) => httpGet(namespace, 9277, "/metrics")));
  return pages.reduce((sum, { body }) => sum + Number(/^podwire_fast_path_hits_total (\d+)/m.exec(body)?.[1] ?? 0), 0);
}
