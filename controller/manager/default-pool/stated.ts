// Fetches the ranges that the cluster's ConfigMaps state, and compares the pools with them.

import { messageOf } from "@podwire/shared/system/text";
import { CIDR_SOURCES, type ClusterCidrs, readClusterCidrs } from "../../api/cluster-cidr.ts";
import { CONFIG_MAPS, POOLS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { askedRanges, DEFAULT_POOL, type Pool } from "../../api/pool.ts";
import { type Warning, warning } from "../../api/warning.ts";
import { type Store, StoreError } from "../../store/index.ts";

const NAMESPACE = "kube-system";

export interface Stated {
  /** The ConfigMaps that could be read, in order of preference. */
  found: (ClusterCidrs & { source: string })[];
  /** Why each other one that may exist could not: it is forbidden or malformed. */
  unreadable: string[];
}

/** Reads the ConfigMaps, which only Kubernetes has. Rejects if the API server gives no clear answer. */
export async function fetchStated(store: Store): Promise<Stated> {
  const stated: Stated = { found: [], unreadable: [] };
  for (const cidrSource of store.registersNodes ? CIDR_SOURCES : []) {
    const source = `ConfigMap ${NAMESPACE}/${cidrSource.name}`;
    try {
      const configMap = await store.get(CONFIG_MAPS, { namespace: NAMESPACE, name: cidrSource.name });
      if (configMap) stated.found.push({ source, ...readClusterCidrs(cidrSource, configMap) });
    } catch (error) {
      if (error instanceof StoreError && error.failure !== "refused") throw error;
      stated.unreadable.push(`${source} cannot be read: ${messageOf(error)}`);
    }
  }
  return stated;
}

/** Warns of each stated range that no pool uses, or that a pool's range exceeds. Further pools may lie anywhere. */
export function mismatchWarnings({ found }: Stated, allPools: Pool[]): Warning[] {
  const pools = allPools.filter((pool) => !isOfNetwork(pool) && pool.status.cidrs.length > 0);
  const about = pools.find(({ name }) => name === DEFAULT_POOL) ?? pools[0];
  if (!about || found.some(({ detectsByInterface }) => detectsByInterface)) return [];
  // A range that has just been asked for is about to be in force, or has a refusal of its own.
  const ranges = pools.flatMap((pool) => [...pool.status.cidrs, ...askedRanges(pool)]);
  const stated = found.flatMap(({ pods, source }) => pods.map((cidr) => ({ cidr, source })));
  return stated.flatMap(({ cidr, source }, index) => {
    const isRepeat = stated.findIndex((other) => other.cidr.equals(cidr)) < index;
    if (isRepeat || ranges.some((range) => cidr.contains(range))) return [];
    const what = `${source} gives the pod range ${cidr}, and no AddressPool has a range inside that`;
    const fix = "set clusterCidr to the cluster's pod CIDR, or kube-proxy will take pods for outside hosts";
    return warning(POOLS, about, "ClusterCIDRMismatch", `${what}; ${fix}`);
  });
}
