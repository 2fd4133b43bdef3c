import { randomBytes } from "node:crypto";
import type { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { ClaimingPod, StatefulSet } from "../../api/claiming-pod.ts";
import type { Namespace } from "../../api/namespace.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import type { Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";

/** Objects keyed by `name` or `namespace/name`. Both Map and Informer satisfy it. */
export interface Collection<T> {
  get(key: string): T | undefined;
  values(): Iterable<T>;
}

/** The cluster as one controller sees it. Each part may lag behind the store, and by a different amount. */
export interface Cluster {
  pools: Pool[];
  blocks: Block[];
  /** The ranges of blocks that exist and cannot be read. They are left alone, and never leased. */
  unreadable: Prefix[];
  /** By name, the ranges of pools that another plan looks after. No new range may overlap them. */
  otherPools?: Map<string, Prefix[]>;
  nodes: Collection<Node>;
  namespaces: Collection<Namespace>;
  /**
   * Pods that ask for static or sticky addresses. Undefined until the pod informer syncs, which is too slow for nodes
   * to wait on.
   */
  claimingPods: Collection<ClaimingPod> | undefined;
  /** Until then, those of them that are Pending. That a pod is not among these means nothing. */
  pendingPods?: Collection<ClaimingPod>;
  statefulSets: Collection<StatefulSet>;
  serviceRanges: Prefix[];
}

/** What a plan needs that is not in the cluster. */
export interface PlanOptions {
  now: number;
  quarantineMs: number;
  newLeaseId(): string;
}

export function planOptions(quarantineMs: number): PlanOptions {
  return { now: Date.now(), quarantineMs, newLeaseId: () => randomBytes(8).toString("hex") };
}

/** The cluster as the default network's plan sees it. The ranges of Networks are taken, and no more than that. */
export function withoutNetworks(cluster: Cluster): Cluster {
  const [pools, blocks] = [cluster.pools.filter(isOfNetwork), cluster.blocks.filter(isOfNetwork)];
  if (pools.length + blocks.length === 0) return cluster;
  return {
    ...cluster,
    pools: cluster.pools.filter((pool) => !isOfNetwork(pool)),
    blocks: cluster.blocks.filter((block) => !isOfNetwork(block)),
    unreadable: [...cluster.unreadable, ...blocks.map(({ cidr }) => cidr)],
    otherPools: new Map(pools.map(({ name, status }) => [name, status.cidrs])),
  };
}
