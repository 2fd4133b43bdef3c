// New blocks for nodes.
import type { Family, Prefix } from "@podwire/shared/ip";
import { type Block, isServing } from "../../resources/block.ts";
import type { Node } from "../../resources/node.ts";
import { familiesOf, homePools } from "../../resources/pool.ts";
import { type AdmittedPool, isOpenTo } from "./admit.ts";
import { assign } from "./assign.ts";
import type { Circumstances } from "./cluster.ts";
import { assignedRanges, type FreeSpace } from "./free-space.ts";

/** `blocks` are those that outlive this pass. */
export function grantBlocks(
  nodes: Node[],
  pools: AdmittedPool[],
  blocks: Block[],
  space: FreeSpace,
  circumstances: Circumstances,
): Block[] {
  const granted: Block[] = [];
  const serving = Map.groupBy(blocks.filter(isServing), ({ node }) => node);
  const heldIn = (node: Node, pool: AdmittedPool, family?: Family): number =>
    serving.get(node.name)?.filter((b) => b.pool === pool.name && (family ?? b.cidr.family) === b.cidr.family).length ??
    0;
  const leasesTo = (pool: AdmittedPool, node: Node): boolean => pool.spec.state === "Active" && isOpenTo(pool, node);

  function grant(node: Node, pool: AdmittedPool, cidr: Prefix | undefined): boolean {
    if (!cidr || heldIn(node, pool, cidr.family) >= pool.spec.maxBlocksPerNode || !space.take(cidr)) return false;
    const block = assign({ cidr, pool: pool.name, masquerade: pool.spec.masquerade }, node, circumstances);
    granted.push(block);
    serving.set(node.name, [...(serving.get(node.name) ?? []), block]);
    return true;
  }

  function honourPodCidrs(node: Node): void {
    for (const { cidr, pool } of assignedRanges(node, pools)) if (leasesTo(pool, node)) grant(node, pool, cidr);
  }

  /** A first block of every family of one pool, or none: a pod cannot start on half. */
  function start(node: Node): void {
    const home = homePools(pools.filter((pool) => isOpenTo(pool, node)));
    const current = home.filter((pool) => heldIn(node, pool) > 0);
    // From here on, an agent asks for what it lacks.
    if (current.length > 0 && node.report) return;
    for (const pool of (current.length > 0 ? current : home).filter((candidate) => leasesTo(candidate, node))) {
      const missing = familiesOf(pool).filter((family) => heldIn(node, pool, family) === 0);
      const cidrs = missing.map((family) => space.nextBlock(pool, family));
      if (cidrs.includes(undefined)) continue;
      for (const cidr of cidrs) grant(node, pool, cidr);
      return;
    }
  }

  function grow(node: Node): void {
    for (const { pool: name, family, blocks: wanted } of node.report?.want ?? []) {
      const pool = pools.find((candidate) => candidate.name === name && leasesTo(candidate, node));
      while (pool && heldIn(node, pool, family) < wanted && grant(node, pool, space.nextBlock(pool, family)));
    }
  }

  for (const step of [honourPodCidrs, start, grow]) for (const node of nodes) step(node);
  return granted;
}
