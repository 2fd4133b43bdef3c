// The pools and blocks of Networks are kept apart from those of the default network, by the pool's name alone.
import type { Cluster } from "../manager/plan/cluster.ts";

const STEM = "podwire-network-";

export const poolName = (number: number): string => `${STEM}${number}`;

export function numberOfPool(name: string | undefined): number | undefined {
  return name?.startsWith(STEM) && /^112\d{3}$/.test(name.slice(STEM.length))
    ? Number(name.slice(STEM.length))
    : undefined;
}

/** Whether a pool, or a block, is a Network's. */
export function isOfNetwork(object: { name: string } | { pool?: string }): boolean {
  return numberOfPool("name" in object ? object.name : object.pool) !== undefined;
}

/** A informer's reader that drops what is a Network's. */
export function ofDefaultNetwork<From, T extends { name: string } | { pool?: string }>(read: (object: From) => T) {
  return (object: From): T | undefined => [read(object)].find((value) => !isOfNetwork(value));
}

/** The cluster as the default network's plan sees it. The ranges of Networks are taken, and no more than that. */
export function withoutNetworks(cluster: Cluster | undefined): Cluster | undefined {
  if (!cluster) return undefined;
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
