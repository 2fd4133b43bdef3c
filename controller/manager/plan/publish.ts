// The controller's patch to each Node: the annotation that lists its blocks, and its NetworkUnavailable condition.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { NODES } from "../../api/index.ts";
import { type Condition, conditionPatch, isFlannels, type Node } from "../../api/node.ts";
import type { Patch } from "../../api/object.ts";
import { isSame } from "../../api/parse.ts";
import { poolOf } from "../../api/pool.ts";
import { type Warning, warning } from "../../api/warning.ts";
import { type AdmittedPool, addressesOf, isOpenTo } from "./admit.ts";

const OWN_REASONS = ["NoPool", "PoolExhausted"];
const MAX_ENTRIES = 600;

/**
 * Plans a Node's patch and Events. `known` are the node's blocks, `stored` those of them to list, and `served` says
 * whether it has or is about to get a usable one.
 */
export function publish(
  node: Node,
  { stored, known }: { stored: Block[]; known: Block[] },
  served: boolean,
  pools: AdmittedPool[],
  now: number,
): { patch?: Patch; warnings: Warning[] } {
  const warnings = node.problems.map((problem) => warning(NODES, node, "BadAnnotation", problem));
  const warn = (reason: string, message: string): void => void warnings.push(warning(NODES, node, reason, message));
  const cidrs = stored.map(({ cidr }) => cidr).sort(Prefix.compare);
  const listing = cidrs.join(",") || undefined;
  const patch: Patch = {};

  if (listing !== node.published) {
    patch.annotations = { [ANNOTATION.podCidrs]: listing ?? null };
    // A block outlives its range's removal from a pool, and the controller itself listed it.
    const own = new Set(known.map(({ cidr }) => String(cidr)));
    const stray = entriesOf(node).find((part) => !own.has(part) && !isPooled(part, pools));
    if (stray !== undefined) {
      const what = `${ANNOTATION.podCidrs} held ${JSON.stringify(stray.slice(0, 80))}, which is in no pool`;
      warn("BadAnnotation", `${what}; it is rewritten from the node's AddressBlocks`);
    }
  }

  const condition = served ? lifted(node.condition) : unserved(node, pools);
  if (condition?.unavailable && OWN_REASONS.includes(condition.reason)) warn(condition.reason, condition.message);
  // The condition taints the node, and flannel's pods need no block.
  if (condition && !isSame(condition, node.condition) && !isFlannels(node))
    patch.status = conditionPatch(condition, now);

  for (const cidr of pools.length > 0 ? node.podCidrs : []) {
    if (poolOf(pools, cidr)) continue;
    const fix = "set clusterCidr to the cluster's pod CIDR, or kube-proxy will take pods for outside hosts";
    warn("PodCIDRMismatch", `Kubernetes gave this node the pod CIDR ${cidr}, which is in no AddressPool; ${fix}`);
  }
  for (const address of addressesOf(node)) {
    const pool = poolOf(pools, Prefix.of(address));
    if (pool) warn("AddressInPool", `the node's address ${address} is inside pool ${pool.name}; move one of them`);
  }
  return { patch: patch.annotations || patch.status ? patch : undefined, warnings };
}

/**
 * Whether a block outside every pool is in its Node's annotation. It is freed only afterwards, or a plan that saw the
 * block go first would take the controller's own entry for somebody's mistake.
 */
export function isStillListed({ cidr }: Block, node: Node | undefined, pools: AdmittedPool[]): boolean {
  return !poolOf(pools, cidr) && entriesOf(node).includes(String(cidr));
}

function entriesOf(node: Node | undefined): string[] {
  return node?.published?.split(",", MAX_ENTRIES) ?? [];
}

function unserved(node: Node, pools: AdmittedPool[]): Condition {
  const open = pools.filter((pool) => pool.spec.state === "Active" && isOpenTo(pool, node)).map(({ name }) => name);
  if (open.length === 0) {
    const message =
      pools.length > 0
        ? "no active AddressPool selects this node; see kubectl get addresspools"
        : "there is no AddressPool; the controller's log says why it has made none";
    return { unavailable: true, reason: "NoPool", message };
  }
  const message = `no free block in pool ${open.join(", ")}; add a range to it, or add a pool`;
  return { unavailable: true, reason: "PoolExhausted", message };
}

/**
 * Replaces the controller's own reason with WaitingForAgent. The status stays, as only the agent knows when pods can
 * start.
 */
function lifted(condition: Condition | undefined): Condition | undefined {
  if (!condition?.unavailable || !OWN_REASONS.includes(condition.reason)) return undefined;
  return {
    unavailable: true,
    reason: "WaitingForAgent",
    message: "the node has a block, and waits for its podwire agent",
  };
}

function isPooled(text: string, pools: AdmittedPool[]): boolean {
  const cidr = Prefix.tryParse(text);
  return cidr !== undefined && poolOf(pools, cidr) !== undefined;
}
