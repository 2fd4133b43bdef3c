// Blocks that were deleted under their node, by hand or by a restore of etcd. The node's report still lists them.

import { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../resources/block.ts";
import type { Claimant } from "../../resources/claimant.ts";
import type { Node } from "../../resources/node.ts";
import { poolOf } from "../../resources/pool.ts";
import { matches } from "../../resources/selector.ts";
import type { AdmittedPool } from "./admit.ts";
import { assign } from "./assign.ts";
import type { Circumstances, Cluster } from "./cluster.ts";
import { couldBeBlock, type FreeSpace } from "./free-space.ts";

/** A node writes its own report, so what it can claim there has limits: this, and each pool's cap. */
const MOST_SINGLES = 256;

/** Makes lost blocks again. A range that cannot go back to its node is kept from others while the node reports it. */
export function restoreBlocks(
  cluster: Cluster,
  pools: AdmittedPool[],
  space: FreeSpace,
  circumstances: Circumstances,
): Block[] {
  const restored: Block[] = [];
  let byNode: Map<string | undefined, Block[]> | undefined;
  for (const node of cluster.nodes.values()) {
    let ranges: Prefix[] | undefined;
    for (const { cidr } of node.report?.blocks ?? []) {
      const pool = space.isFree(cidr) && poolOf(pools, cidr);
      if (!pool) continue;
      byNode ??= Map.groupBy(cluster.blocks, (block) => block.node);
      ranges ??= byNode.get(node.name)?.map((block) => block.cidr) ?? [];
      if (!hasRoom(ranges, cidr, pool) || !space.take(cidr)) continue;
      ranges.push(cidr);
      const pod = cidr.isSingle ? ownerOf(cidr, node, cluster) : undefined;
      if (cidr.isSingle ? !pod : !matches(pool.spec.nodeSelector, node.labels)) continue;
      const claim = pod && { namespace: pod.namespace, pod: pod.name, statefulSet: pod.statefulSet };
      restored.push(assign({ cidr, pool: pool.name, masquerade: pool.spec.masquerade, claim }, node, circumstances));
    }
  }
  return restored;
}

function hasRoom(ranges: Prefix[], cidr: Prefix, pool: AdmittedPool): boolean {
  if (cidr.isSingle) return ranges.filter(({ isSingle }) => isSingle).length < MOST_SINGLES;
  const alike = ranges.filter((other) => !other.isSingle && other.family === cidr.family && poolOf([pool], other));
  return couldBeBlock(cidr, pool) && alike.length < pool.spec.maxBlocksPerNode;
}

/** The pod that runs on the node with that address, unless it has been given another since. */
function ownerOf(cidr: Prefix, node: Node, { claimants, blocks }: Cluster): Claimant | undefined {
  const pod = [...(claimants?.values() ?? [])].find(
    (each) => each.node === node.name && each.running.some((address) => Prefix.of(address).equals(cidr)),
  );
  const isReplacement = (block: Block): boolean =>
    block.claim?.namespace === pod?.namespace && block.claim?.pod === pod?.name && block.cidr.family === cidr.family;
  return pod && !blocks.some(isReplacement) ? pod : undefined;
}
