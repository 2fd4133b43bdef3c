// Static and sticky addresses: blocks of one address that move with a pod.

import { Prefix, PrefixTable } from "@podwire/shared/ip";
import { type Block, bySeniority } from "../../api/block.ts";
import { type ClaimingPod, ordinalOf, whyNotMember } from "../../api/claiming-pod.ts";
import { PODS } from "../../api/index.ts";
import { selects } from "../../api/membership.ts";
import type { Node } from "../../api/node.ts";
import { familiesOf, poolOf, whyClosed } from "../../api/pool.ts";
import { matches } from "../../api/selector.ts";
import { HELD_BACK, isMigrating } from "../../api/takeover.ts";
import { type Warning, warning } from "../../api/warning.ts";
import type { AdmittedPool } from "./admit.ts";
import { assign } from "./assign.ts";
import type { Cluster, PlanOptions } from "./cluster.ts";
import type { FreeSpace } from "./free-space.ts";
import type { Purpose } from "./review.ts";

export const ADDRESS_REFUSED = "AddressRefused";

/** A handover that takes longer than this is worth telling the pod's owner about. */
const SLOW_HANDOVER_MS = 10_000;
/** The most refusals that one namespace has recorded at a time, so that it cannot crowd out others' Events. */
const MAX_WARNINGS_PER_NAMESPACE = 50;

export const ownerOf = ({ claim }: Block): string => `${claim?.namespace}/${claim?.pod}`;

/** The claims that still have a use. */
export function claimPurposes(cluster: Cluster, pools: AdmittedPool[]): Map<Block, Purpose> {
  const purposes = new Map<Block, Purpose>();
  const seen = new Set<string>();
  for (const block of cluster.blocks.filter(({ claim }) => claim).sort(bySeniority)) {
    const pool = poolOf(pools, block.cidr);
    const pod = holderOf(block, cluster);
    const slot = `${ownerOf(block)} ${block.cidr.family}`;
    if (!pool || pool.spec.state === "Draining" || seen.has(slot) || !isWanted(block, pod, pool, cluster)) continue;
    seen.add(slot);
    const node = cluster.nodes.get(pod?.node ?? "");
    const fits = pod && node && !whyRefused(pool, pod, node, cluster);
    purposes.set(block, { node: fits ? node : undefined, kept: block.claim?.statefulSet !== undefined });
  }
  return purposes;
}

/**
 * The pod that a claim is for. One that only poses as a StatefulSet's neither gets a parked address nor frees it. A pod
 * that runs with the address keeps it all the same, as its set may just have been deleted.
 */
function holderOf(block: Block, cluster: Cluster): ClaimingPod | undefined {
  const pod = (cluster.claimingPods ?? cluster.pendingPods)?.get(ownerOf(block));
  if (!pod?.statefulSet || !whyNotSticky(pod, cluster)) return pod;
  const isRunning = block.node === pod.node && pod.running.some((address) => block.cidr.contains(address));
  return isRunning ? pod : undefined;
}

function whyNotSticky(pod: ClaimingPod, { statefulSets }: Cluster): string | undefined {
  return whyNotMember(pod, statefulSets.get(`${pod.namespace}/${pod.statefulSet}`));
}

function isWanted({ cidr, claim }: Block, pod: ClaimingPod | undefined, pool: AdmittedPool, cluster: Cluster): boolean {
  if (!claim?.statefulSet) return pool.static.contains(cidr) && pod?.addresses.some((a) => cidr.contains(a)) === true;
  if (!pool.dynamic.contains(cidr)) return false;
  if (pod) return pod.statefulSet === claim.statefulSet && (pod.pool ?? pool.name) === pool.name;
  const set = cluster.statefulSets.get(`${claim.namespace}/${claim.statefulSet}`);
  const ordinal = ordinalOf(claim.pod, claim.statefulSet);
  return set !== undefined && ordinal !== undefined && ordinal >= set.start && ordinal < set.end;
}

/** Makes the claims that scheduled pods lack. `blocks` are those that outlive this reconcile. */
export function grantClaims(
  cluster: Cluster,
  pools: AdmittedPool[],
  blocks: Block[],
  space: FreeSpace,
  options: PlanOptions,
): { granted: Block[]; warnings: Warning[] } {
  const granted: Block[] = [];
  const warnings: Warning[] = [];
  const claims = blocks.filter(({ claim }) => claim);
  const byOwner = Map.groupBy(claims, ownerOf);
  const shareOf = (namespace = "", pool = "", cidr: Prefix): string => `${namespace} ${pool} ${cidr.family}`;
  const shares = Map.groupBy(claims, ({ claim, pool, cidr }) => shareOf(claim?.namespace, pool, cidr));
  /** Blocks by range, built lazily at the first conflict. */
  let holders: PrefixTable<Block> | undefined;

  function whyOverCap({ namespace }: ClaimingPod, { name, spec }: AdmittedPool, cidrs: Prefix[]): string | undefined {
    const cap = spec.maxClaimsPerNamespace ?? Number.POSITIVE_INFINITY;
    if (cidrs.every((cidr) => (shares.get(shareOf(namespace, name, cidr))?.length ?? 0) < cap)) return undefined;
    const fix = "raise its maxClaimsPerNamespace, or remove a pod or a replica that has one";
    return `pool ${name} allows namespace ${namespace} no more than ${cap} static and sticky addresses; ${fix}`;
  }

  /** Grants the pod's addresses, or returns why it cannot. */
  function serve(pod: ClaimingPod, node: Node): string | undefined {
    const own = byOwner.get(`${pod.namespace}/${pod.name}`) ?? [];
    const held = own.find((block) => block.lease && block.node !== node.name);
    if (held && options.now - Date.parse(held.since ?? "") >= SLOW_HANDOVER_MS) {
      const until = "that node's agent gives it back, or its Node is deleted and the quarantine has passed";
      return `${held.cidr.first} may still be live on node ${held.node}; the pod waits until ${until}`;
    }
    const offer = pod.statefulSet ? offerSticky(pod, node, own) : offerStatic(pod, node, own);
    if (typeof offer === "string") return offer;
    const claim = { namespace: pod.namespace, pod: pod.name, statefulSet: pod.statefulSet };
    for (const cidr of offer.cidrs) {
      if (!space.take(cidr)) {
        holders ??= new PrefixTable([...cluster.blocks, ...granted].map((block) => [block.cidr, block] as const));
        return describeHolder(cidr, holders.longestMatch(cidr)?.[1]);
      }
      const { name, spec } = offer.pool;
      const block = assign({ cidr, pool: name, masquerade: spec.masquerade, claim }, node, options);
      granted.push(block);
      holders?.set(cidr, block);
      shares.getOrInsertComputed(shareOf(pod.namespace, name, cidr), () => []).push(block);
    }
    return undefined;
  }

  type Offer = { pool: AdmittedPool; cidrs: Prefix[] } | string;

  function offerStatic(pod: ClaimingPod, node: Node, own: Block[]): Offer {
    const wanted = pod.addresses.map((address) => Prefix.of(address));
    const [pool, ...others] = new Set(wanted.map((cidr) => poolOf(pools, cidr)));
    if (!pool || others.length > 0)
      return `no one pool holds ${pod.addresses.join(" and ")}; see kubectl get addresspools`;
    const outside = wanted.find((cidr) => !pool.static.contains(cidr));
    if (outside) return `${outside.first} is outside the ranges that pool ${pool.name} sets aside in spec.static`;
    const cidrs = wanted.filter((cidr) => !own.some((block) => block.cidr.equals(cidr)));
    if (cidrs.length > 0 && pool.spec.state === "Disabled") return `pool ${pool.name} is disabled`;
    return whyRefused(pool, pod, node, cluster) ?? whyOverCap(pod, pool, cidrs) ?? { pool, cidrs };
  }

  function offerSticky(pod: ClaimingPod, node: Node, own: Block[]): Offer {
    const stranger = whyNotSticky(pod, cluster);
    const runsWithOwn = own.length > 0 && own.every((block) => holderOf(block, cluster) === pod);
    if (stranger && !runsWithOwn) return stranger;
    const kept = own[0] && poolOf(pools, own[0].cidr);
    const named = pod.pool ?? cluster.namespaces.get(pod.namespace)?.pool;
    const candidates = kept
      ? [kept]
      : pools.filter(({ name, spec }) => (named ?? name) === name && spec.state === "Active");
    let refusal = named ? `pool ${named} does not exist or is not active` : "no pool is active";
    for (const pool of candidates) {
      const missing = familiesOf(pool).filter((family) => !own.some(({ cidr }) => cidr.family === family));
      const cidrs = missing.flatMap((family) => space.nextAddress(pool, family) ?? []);
      const full =
        cidrs.length < missing.length ? `pool ${pool.name} has no free space outside nodes' blocks` : undefined;
      const why = whyRefused(pool, pod, node, cluster) ?? whyOverCap(pod, pool, cidrs) ?? full;
      if (!why) return { pool, cidrs };
      refusal = why;
    }
    return refusal;
  }

  const refusals = new Map<string, number>();
  // Of two pods that ask for one address, the older gets it.
  const pods = cluster.claimingPods ?? cluster.pendingPods;
  for (const pod of [...(pods?.values() ?? [])].sort((a, b) => a.created.localeCompare(b.created))) {
    const node = cluster.nodes.get(pod.node ?? "");
    const refusal = pod.problem ?? (node && cluster.namespaces.get(pod.namespace) && serve(pod, node));
    const count = refusals.get(pod.namespace) ?? 0;
    // A refusal that rests on part of the pods may not last.
    if (!refusal || !cluster.claimingPods || count === MAX_WARNINGS_PER_NAMESPACE) continue;
    refusals.set(pod.namespace, count + 1);
    warnings.push(warning(PODS, pod, ADDRESS_REFUSED, refusal));
  }
  return { granted, warnings };
}

function whyRefused(pool: AdmittedPool, pod: ClaimingPod, node: Node, { namespaces }: Cluster): string | undefined {
  if (isMigrating(node.report?.takeover?.phase)) return HELD_BACK;
  if (pod.pool && pod.pool !== pool.name) return `the address is in pool ${pool.name}, not in ${pod.pool}`;
  if (!matches(pool.spec.namespaceSelector, namespaces.get(pod.namespace)?.labels ?? {})) {
    return `pool ${pool.name} does not select namespace ${pod.namespace}`;
  }
  const closed = whyClosed(pool, selects(pool, node));
  return closed && `pool ${pool.name} ${closed}`;
}

function describeHolder({ first: address }: Prefix, holder: Block | undefined): string {
  if (holder?.claim) return `${address} is taken by pod ${ownerOf(holder)}`;
  if (holder)
    return `${address} is taken: it is in block ${holder.cidr}, which node ${holder.node} has yet to give back`;
  return `${address} is taken by a node, a Service range, or a block that was deleted in use or cannot be read`;
}
