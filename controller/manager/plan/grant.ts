// New blocks for nodes.

import type { Family, Prefix } from "@podwire/shared/ip";
import { type Block, isServing } from "../../api/block.ts";
import { leaseReportFor, leaseReportsOf } from "../../api/membership.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import type { Node } from "../../api/node.ts";
import { blocksCounted, familiesOf, homePools } from "../../api/pool.ts";
import { isMigrating } from "../../api/takeover.ts";
import { type AdmittedPool, isOpenTo } from "./admit.ts";
import { assign } from "./assign.ts";
import type { PlanOptions } from "./cluster.ts";
import { assignedRanges, type FreeSpace, isWithinCap } from "./free-space.ts";
import type { NodeQuota } from "./quota.ts";

/**
 * Grants nodes their podCIDRs, first blocks and requested blocks. `restored` are those that this reconcile already
 * made.
 */
export function grantBlocks(
  nodes: Node[],
  pools: AdmittedPool[],
  restored: Block[],
  space: FreeSpace,
  quota: NodeQuota,
  options: PlanOptions,
): Block[] {
  const granted: Block[] = [];
  const created = Map.groupBy(restored, ({ node }) => node);
  function heldIn(node: Node, pool: AdmittedPool, family?: Family): number {
    const counts = (block: Block): boolean =>
      isServing(block) && block.pool === pool.name && (family ?? block.cidr.family) === block.cidr.family;
    return quota.blocksOf(node).filter(counts).length + (created.get(node.name)?.filter(counts).length ?? 0);
  }
  const leasesTo = (pool: AdmittedPool, node: Node): boolean => pool.spec.state === "Active" && isOpenTo(pool, node);

  const mayCarve = (pool: AdmittedPool, node: Node): boolean =>
    leasesTo(pool, node) && (isOfNetwork(pool) || !isMigrating(node.report?.takeover?.phase));

  function grant(node: Node, pool: AdmittedPool, cidr: Prefix | undefined): boolean {
    if (!cidr || quota.room(node, pool, cidr.family) < 1 || !space.take(cidr)) return false;
    quota.charge(node, pool, cidr.family, blocksCounted({ cidr }, pool, node));
    const block = assign({ cidr, pool: pool.name, masquerade: pool.spec.masquerade }, node, options);
    granted.push(block);
    created.getOrInsertComputed(node.name, () => []).push(block);
    return true;
  }

  function honourPodCidrs(node: Node): void {
    for (const { cidr, pool } of assignedRanges(node, pools)) {
      if (!leasesTo(pool, node) || !space.isFree(cidr)) continue;
      if (isWithinCap(cidr, pool, node)) grant(node, pool, cidr);
      else quota.refuse(node, pool, `has the podCIDR ${cidr}`);
    }
  }

  /** Grants a first block of every family of one pool, or none: a pod cannot start on half. */
  function start(node: Node): void {
    const home = homePools(pools.filter((pool) => isOpenTo(pool, node)));
    const current = home.filter((pool) => heldIn(node, pool) > 0);
    // From here on, an agent asks for what it lacks.
    if (current.length > 0 && node.report) return;
    for (const pool of (current.length > 0 ? current : home).filter((candidate) => mayCarve(candidate, node))) {
      const missing = familiesOf(pool).filter((family) => heldIn(node, pool, family) === 0);
      const cidrs = missing.map((family) => space.nextBlock(pool, family));
      if (cidrs.includes(undefined)) continue;
      for (const cidr of cidrs) grant(node, pool, cidr);
      return;
    }
  }

  function grow(node: Node): void {
    const wants = leaseReportsOf(node).flatMap((report) =>
      report.want.filter(({ pool }) => leaseReportFor(node, pool) === report),
    );
    for (const { pool: name, family, blocks: wanted } of wants) {
      const pool = pools.find((candidate) => candidate.name === name && mayCarve(candidate, node));
      if (!pool) continue;
      const isShort = (): boolean => heldIn(node, pool, family) < wanted;
      while (isShort() && grant(node, pool, space.nextBlock(pool, family)));
      if (isShort() && quota.room(node, pool, family) < 1)
        quota.refuse(node, pool, `asks for more IPv${family} blocks`);
    }
  }

  for (const step of [honourPodCidrs, start, grow]) for (const node of nodes) step(node);
  return granted;
}
