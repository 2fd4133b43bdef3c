import { type Block, isServing } from "../../api/block.ts";
import { POOLS } from "../../api/index.ts";
import type { Patch } from "../../api/object.ts";
import { isSame } from "../../api/parse.ts";
import { FAMILIES, familyKey, type PoolStatus } from "../../api/pool.ts";
import { type Warning, warning } from "../../api/warning.ts";
import { type AdmittedPool, admitPools } from "./admit.ts";
import { grantClaims } from "./claims.ts";
import type { Cluster, PlanOptions } from "./cluster.ts";
import { isEncrypted, vetKeys } from "./encryption.ts";
import { FreeSpace } from "./free-space.ts";
import { grantBlocks } from "./grant.ts";
import { isUrgent, statusOf } from "./pool-status.ts";
import { isStillListed, publish } from "./publish.ts";
import { NodeQuota } from "./quota.ts";
import { type HeldRange, restoreBlocks } from "./restore.ts";
import { type Review, reviewBlocks } from "./review.ts";
import { vetReports } from "./vet.ts";

/** The writes that bring the cluster closer to what it should be. Each is safe alone, in any order, or not at all. */
export interface Plan {
  created: Block[];
  changed: Review[];
  nodes: { name: string; patch: Patch }[];
  pools: { name: string; status: PoolStatus; urgent: boolean }[];
  warnings: Warning[];
  /** Ranges that are kept from other nodes, for the commands to show. */
  held: HeldRange[];
  /** Every pool's status, for metrics. */
  statuses: Map<string, PoolStatus>;
  unserved: number;
}

/** Plans the default network: its leases, and the patches that publish them on each Node. */
export function plan(seen: Cluster, options: PlanOptions): Plan {
  const { cluster, warnings: refusedKeys } = vetKeys(vetReports(seen));
  const { result, pools, remaining, tenantWarnings } = planLeases(cluster, options, isEncrypted(cluster));
  const { warnings } = result;
  for (const refusal of refusedKeys) warnings.push(refusal);
  // Only a block that exists is published: its creation may yet lose to another leader's.
  const stored = Map.groupBy(
    remaining.filter(({ claim, peer }) => peer && !claim),
    ({ node }) => node,
  );
  const known = Map.groupBy(cluster.blocks, ({ node }) => node);
  const served = new Set([...remaining, ...result.created].filter(isServing).map(({ node }) => node));
  for (const node of cluster.nodes.values()) {
    const blocks = { stored: stored.get(node.name) ?? [], known: known.get(node.name) ?? [] };
    const said = publish(node, blocks, served.has(node.name), pools, options.now);
    if (said.patch) result.nodes.push({ name: node.name, patch: said.patch });
    if (!served.has(node.name)) result.unserved++;
    warnings.push(...said.warnings);
  }
  result.changed = result.changed.filter(
    ({ before, after }) => after || !isStillListed(before, cluster.nodes.get(before.node ?? ""), pools),
  );

  // These come last, because any tenant can cause them, and the Event recorder's queue is short.
  for (const refusal of tenantWarnings) warnings.push(refusal);
  return result;
}

interface LeasePlan {
  result: Plan;
  pools: AdmittedPool[];
  /** The blocks that exist, and outlive the plan. */
  remaining: Block[];
  tenantWarnings: Warning[];
}

/** Plans the blocks and the status of the cluster's pools, which are the default network's or the Networks'. */
export function planLeases(cluster: Cluster, options: PlanOptions, encrypted = false): LeasePlan {
  const { now } = options;
  const nodes = [...cluster.nodes.values()];
  const pools = admitPools(cluster);
  const space = new FreeSpace(cluster, pools);

  const { reviews, warnings } = reviewBlocks(cluster, pools, space, options);
  const remaining = reviews.flatMap(({ after }) => after ?? []);
  const quota = new NodeQuota(remaining);
  const { restored, held } = restoreBlocks(cluster, pools, space, quota, options);
  const leased = [...restored, ...grantBlocks(nodes, pools, restored, space, quota, options)];
  const claims = grantClaims(cluster, pools, [...remaining, ...leased], space, options);
  const created = [...leased, ...claims.granted];
  const blocks = [...remaining, ...created];
  const changed = reviews.filter(({ before, after }) => !isSame(before, after));
  const result: Plan = { created, changed, nodes: [], pools: [], warnings, held, statuses: new Map(), unserved: 0 };
  for (const refusal of quota.warnings) warnings.push(refusal);

  const byPool = Map.groupBy(blocks, ({ pool }) => pool);
  for (const pool of pools) {
    const status = statusOf(pool, byPool.get(pool.name) ?? [], space, cluster, now);
    if (encrypted) status.encrypted = true;
    const before = pool.stored.status;
    result.statuses.set(pool.name, status);
    if (!isSame(before, status)) result.pools.push({ name: pool.name, status, urgent: isUrgent(before, status) });
    if (pool.refusal) warnings.push(warning(POOLS, pool, pool.refusal.reason, pool.refusal.message));
    for (const family of FAMILIES) {
      const blocksOf = status[familyKey(family)]?.blocks;
      if (pool.spec.state !== "Active" || blocksOf?.free !== "0" || blocksOf.total === "0") continue;
      warnings.push(warning(POOLS, pool, "PoolExhausted", `no IPv${family} block is free; add a range, or add a pool`));
    }
  }
  return { result, pools, remaining, tenantWarnings: claims.warnings };
}
