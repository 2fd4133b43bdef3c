// Restores blocks that were deleted under their node, by hand or by a restore of etcd, from the node's report. A node
// writes its own report, so what it gets this way counts against its cap.

import { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { type ClaimingPod, whyNotMember } from "../../api/claiming-pod.ts";
import { leaseReportFor, leaseReportsOf, selects } from "../../api/membership.ts";
import { networkTypeOf } from "../../api/network-pool.ts";
import type { Node } from "../../api/node.ts";
import { blockSizeOf, poolOf } from "../../api/pool.ts";
import { matches } from "../../api/selector.ts";
import type { AdmittedPool } from "./admit.ts";
import { assign } from "./assign.ts";
import type { Cluster, PlanOptions } from "./cluster.ts";
import { couldBeBlock, type FreeSpace } from "./free-space.ts";
import { countOfReported, type NodeQuota, nameOf, QUOTA_REASONS } from "./quota.ts";

/** A node's report restores or holds no single address once the node has this many. */
const MAX_SINGLES = 256;

/** A range that is in no block, and that is kept from others while its node reports it. */
export interface HeldRange {
  cidr: Prefix;
  node: string;
}

export interface Restoration {
  restored: Block[];
  held: HeldRange[];
}

/** Makes lost blocks again, and holds the ranges that cannot go back to their node. */
export function restoreBlocks(
  cluster: Cluster,
  pools: AdmittedPool[],
  space: FreeSpace,
  quota: NodeQuota,
  options: PlanOptions,
): Restoration {
  const result: Restoration = { restored: [], held: [] };
  let findPod: PodFinder | undefined;

  function restore(node: Node, pool: AdmittedPool, cidr: Prefix, pod?: ClaimingPod): void {
    const claim = pod && { namespace: pod.namespace, pod: pod.name, statefulSet: pod.statefulSet };
    const block = { cidr, pool: pool.name, masquerade: pool.spec.masquerade, claim };
    result.restored.push(assign(block, node, options));
  }

  function hold(node: Node, pool: AdmittedPool, cidr: Prefix): void {
    result.held.push({ cidr, node: node.name });
    const what = `the node reports addresses of ${nameOf(pool)} that cannot be leased to it`;
    const fix = `podwire whois ${node.name} lists them; restart the pods that have them`;
    quota.warn(node, pool, QUOTA_REASONS.held, `${what}, so nobody else gets them; ${fix}`);
  }

  /** Restores or holds a reported range. Like `restoreSingle`, it returns false if that would exceed the node's cap. */
  function restoreRange(node: Node, pool: AdmittedPool, cidr: Prefix): boolean {
    // Only the controller writes that list, so the range was the node's, whatever the pool says now.
    const wasLeased = node.published?.split(",").includes(String(cidr)) === true;
    const count = countOfReported(cidr, pool, node);
    if (!couldBeBlock(cidr, pool) || (!wasLeased && count > quota.roomToReport(node, pool, cidr.family))) return false;
    space.take(cidr);
    quota.charge(node, pool, cidr.family, count);
    const isLeasable = pool.dynamic.contains(cidr) && selects(pool, node);
    if (wasLeased || isLeasable) restore(node, pool, cidr);
    else hold(node, pool, cidr);
    return true;
  }

  /**
   * Restores or holds one address, which keeps the block around it from being leased. `charged` are the blocks that the
   * node has been charged for.
   */
  function restoreSingle(node: Node, pool: AdmittedPool, cidr: Prefix, charged: Set<string>): boolean {
    findPod ??= podFinder(cluster);
    const pod = findPod(cidr, node);
    const place = String(pool.static.contains(cidr) ? cidr : Prefix.of(cidr.first, blockSizeOf(pool, cidr.family)));
    if (!(pod && hasRightTo(cidr, pod, pool, cluster)) && !charged.has(place)) {
      // Until pods are listed nothing vouches for sticky addresses, so a node at its cap keeps one block's worth.
      if (quota.roomToReport(node, pool, cidr.family) < (cluster.claimingPods ? 1 : 0)) return false;
      quota.charge(node, pool, cidr.family, 1);
      charged.add(place);
    }
    space.take(cidr);
    if (pod) restore(node, pool, cidr, pod);
    else hold(node, pool, cidr);
    return true;
  }

  for (const node of cluster.nodes.values()) {
    const lost = leaseReportsOf(node).flatMap((report) =>
      report.blocks.filter(({ cidr }) => {
        const pool = space.isFree(cidr) && poolOf(pools, cidr);
        return pool && networkTypeOf(pool) !== "wire" && leaseReportFor(node, pool.name) === report;
      }),
    );
    if (lost.length === 0) continue;
    const charged = new Set<string>();
    let singles = quota.blocksOf(node).filter(({ cidr }) => cidr.isSingle).length;
    // Blocks come before single addresses, as they hold more pods.
    for (const { cidr } of lost.sort((a, b) => Number(a.cidr.isSingle) - Number(b.cidr.isSingle))) {
      const pool = space.isFree(cidr) && poolOf(pools, cidr);
      if (!pool) continue;
      const fits = cidr.isSingle
        ? singles++ < MAX_SINGLES && restoreSingle(node, pool, cidr, charged)
        : restoreRange(node, pool, cidr);
      if (!fits) quota.refuse(node, pool, "reports ranges that it has no lease on");
    }
  }
  return result;
}

/** Whether the pod could have been granted the address. Its status is no proof: the node writes that too. */
function hasRightTo(
  cidr: Prefix,
  pod: ClaimingPod,
  pool: AdmittedPool,
  { statefulSets, namespaces }: Cluster,
): boolean {
  if (!matches(pool.spec.namespaceSelector, namespaces.get(pod.namespace)?.labels ?? {})) return false;
  if (!pod.statefulSet) return pool.static.contains(cidr) && pod.addresses.some((address) => cidr.contains(address));
  return pool.dynamic.contains(cidr) && !whyNotMember(pod, statefulSets.get(`${pod.namespace}/${pod.statefulSet}`));
}

/** Finds the pod that runs on the node with that address, unless it has been given another since. */
type PodFinder = (cidr: Prefix, node: Node) => ClaimingPod | undefined;

function podFinder({ claimingPods, blocks }: Cluster): PodFinder {
  const byNode = Map.groupBy(claimingPods?.values() ?? [], ({ node }) => node);
  const served = new Set(
    blocks.flatMap(({ claim, cidr }) => (claim ? `${claim.namespace}/${claim.pod} ${cidr.family}` : [])),
  );
  return (cidr, node) => {
    const pod = byNode.get(node.name)?.find(({ running }) => running.some((address) => cidr.contains(address)));
    return pod && !served.has(`${pod.namespace}/${pod.name} ${cidr.family}`) ? pod : undefined;
  };
}
