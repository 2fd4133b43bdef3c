// Decides the next state of each existing block: keep, recall, quarantine, park or delete.

import { type Block, blockName, findOverlaps, seniorTo } from "../../api/block.ts";
import { BLOCKS } from "../../api/index.ts";
import { leaseReportFor } from "../../api/membership.ts";
import type { Node } from "../../api/node.ts";
import { poolOf } from "../../api/pool.ts";
import { type Warning, warning } from "../../api/warning.ts";
import { type AdmittedPool, isOpenTo } from "./admit.ts";
import { assign, inPhase, inPool, withCurrentPeer } from "./assign.ts";
import { claimPurposes, ownerOf } from "./claims.ts";
import type { Cluster, PlanOptions } from "./cluster.ts";
import type { FreeSpace } from "./free-space.ts";

/** Where a block belongs now. */
export interface Purpose {
  /** The node that should hold it. */
  node?: Node;
  /** Whether it is kept even while no node does. */
  kept: boolean;
}

export interface Review {
  before: Block;
  /** The block's next state. Undefined deletes it. */
  after?: Block;
  /** A node that the decision assumes is gone. A live read must confirm that, as the informer's cache may be stale. */
  goneNode?: string;
}

export function reviewBlocks(
  cluster: Cluster,
  pools: AdmittedPool[],
  space: FreeSpace,
  options: PlanOptions,
): { reviews: Review[]; warnings: Warning[] } {
  const overlaps = findOverlaps(cluster.blocks);
  const claims = claimPurposes(cluster, pools);
  const byNode = Map.groupBy(cluster.blocks, ({ node }) => node);
  const warnings: Warning[] = [];
  const warn = (block: Block, reason: string, message: string): void =>
    void warnings.push(warning(BLOCKS, { name: blockName(block.cidr) }, reason, message));

  function purposeOf(block: Block, holder: Node | undefined, pool: AdmittedPool | undefined): Purpose {
    const kept = block.pinned === true;
    const senior = seniorTo(block, overlaps);
    if (senior) {
      warn(block, "Overlap", `${block.cidr} overlaps ${senior.cidr} of node ${senior.node}, so it is not used`);
      return { kept };
    }
    // With too little to judge it by, a block goes on as it is.
    const isOwnerUnknown = block.claim && !cluster.claimingPods && !cluster.pendingPods?.get(ownerOf(block));
    if (pool?.problem || holder?.damaged || isOwnerUnknown) {
      const inService = block.phase !== "Recalled" && (block.lease ?? block.peer);
      return { node: inService ? holder : undefined, kept: kept || block.claim?.statefulSet !== undefined };
    }
    if (block.claim) return claims.get(block) ?? { kept: false };
    const fits = holder && pool?.dynamic.contains(block.cidr) && block.cidr.size >= 4n && isOpenTo(pool, holder);
    if (kept && holder && !fits) {
      warn(
        block,
        "NotInPool",
        `${block.cidr} is pinned to node ${holder.name}, but no pool that is open to it has that range`,
      );
    }
    return { node: fits && (kept || block.lease || !isSurplus(block, holder)) ? holder : undefined, kept };
  }

  /**
   * Whether an unleased block is surplus. Before its agent reports, a node needs one block of each family: its own
   * podCIDR, or else nobody's.
   */
  function isSurplus(block: Block, holder: Node): boolean {
    const isAssigned = ({ cidr }: Block): boolean => holder.podCidrs.some((assigned) => assigned.equals(cidr));
    if (isAssigned(block)) return false;
    if (space.promised.overlaps(block.cidr)) return true;
    const siblings =
      byNode.get(holder.name)?.filter(({ cidr, claim }) => !claim && cidr.family === block.cidr.family) ?? [];
    return (
      !holder.report && (siblings.some((sibling) => isAssigned(sibling) || sibling.pinned) || siblings[0] !== block)
    );
  }

  const reviews = cluster.blocks.map((before): Review => {
    const holder = cluster.nodes.get(before.node ?? "");
    // A pool that is damaged in the store has no ranges to be known by.
    const pool = poolOf(pools, before.cidr) ?? pools.find(({ name, problem }) => problem && name === before.pool);
    // Where its pool is gone or unreadable, a block goes on as that pool last said.
    const block = pool && !pool.problem ? inPool(before, pool) : before;
    const after = review(block, holder, purposeOf(before, holder, pool), options);
    return { before, after, goneNode: before.lease && !holder ? before.node : undefined };
  });
  return { reviews, warnings };
}

function review(block: Block, holder: Node | undefined, purpose: Purpose, options: PlanOptions): Block | undefined {
  const { now, quarantineMs } = options;
  const { lease, phase, since = "" } = block;
  const released = lease && holder && leaseReportFor(holder, block.pool)?.released.includes(lease.id);
  const expired = !holder && phase === "Quarantined" && now >= Date.parse(since) + quarantineMs;

  // While pods may hold its addresses, a block stays with its node whatever else is true.
  if (lease && !released && !expired) {
    if (!holder) return inPhase({ ...block, peer: undefined }, "Quarantined", now);
    return inPhase(withCurrentPeer(block, holder), purpose.node === holder ? "Active" : "Recalled", now);
  }

  const givenBack = lease !== undefined && !block.claim && !block.pinned;
  if (purpose.node && !givenBack) return assign(block, purpose.node, options);
  if (!purpose.kept) return undefined;
  const unused = { ...block, lease: undefined, peer: undefined };
  return block.claim ? inPhase({ ...unused, node: undefined }, "Parked", now) : inPhase(unused, "Reserved", now);
}
