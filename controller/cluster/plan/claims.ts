// Static and sticky addresses: blocks of one address that follow a pod.
import { type Address, Prefix } from "@podwire/shared/ip";
import { type Block, bySeniority } from "../../resources/block.ts";
import type { Claimant } from "../../resources/claimant.ts";
import { PODS, type Warning, warning } from "../../resources/kinds.ts";
import type { Node } from "../../resources/node.ts";
import { familiesOf, poolOf, whyClosed } from "../../resources/pool.ts";
import { matches } from "../../resources/selector.ts";
import type { AdmittedPool } from "./admit.ts";
import { assign } from "./assign.ts";
import type { Circumstances, Cluster } from "./cluster.ts";
import type { FreeSpace } from "./free-space.ts";
import type { Purpose } from "./review.ts";

/** A handover that takes longer than this is worth telling the pod's owner about. */
const SLOW_HANDOVER_MS = 10_000;

const ownerOf = ({ claim }: Block): string => `${claim?.namespace}/${claim?.pod}`;

/** The claims that still have a use. */
export function claimPurposes(cluster: Cluster, pools: AdmittedPool[]): Map<Block, Purpose> {
  const purposes = new Map<Block, Purpose>();
  const seen = new Set<string>();
  for (const block of cluster.blocks.filter(({ claim }) => claim).sort(bySeniority)) {
    const pool = poolOf(pools, block.cidr);
    const pod = cluster.claimants?.get(ownerOf(block));
    const slot = `${ownerOf(block)} ${block.cidr.family}`;
    if (!pool || pool.spec.state === "Draining" || seen.has(slot) || !isWanted(block, pod, pool, cluster)) continue;
    seen.add(slot);
    const node = cluster.nodes.get(pod?.node ?? "");
    const fits = pod && node && !whyRefused(pool, pod, node, cluster);
    purposes.set(block, { node: fits ? node : undefined, kept: block.claim?.statefulSet !== undefined });
  }
  return purposes;
}

function isWanted({ cidr, claim }: Block, pod: Claimant | undefined, pool: AdmittedPool, cluster: Cluster): boolean {
  if (!claim?.statefulSet) return pool.static.contains(cidr) && pod?.addresses.some((a) => cidr.contains(a)) === true;
  if (!pool.dynamic.contains(cidr)) return false;
  if (pod) return pod.statefulSet === claim.statefulSet && (pod.pool ?? pool.name) === pool.name;
  const set = cluster.statefulSets.get(`${claim.namespace}/${claim.statefulSet}`);
  const ordinal = Number(claim.pod.slice(claim.statefulSet.length + 1));
  return set !== undefined && ordinal >= set.start && ordinal < set.end;
}

/** Makes the claims that scheduled pods lack. `blocks` are those that outlive this pass. */
export function grantClaims(
  cluster: Cluster,
  pools: AdmittedPool[],
  blocks: Block[],
  space: FreeSpace,
  circumstances: Circumstances,
): { granted: Block[]; warnings: Warning[] } {
  const granted: Block[] = [];
  const warnings: Warning[] = [];
  const byOwner = Map.groupBy(
    blocks.filter(({ claim }) => claim),
    ownerOf,
  );

  /** Gives the reason where the pod cannot be served. */
  function serve(pod: Claimant, node: Node): string | undefined {
    const own = byOwner.get(`${pod.namespace}/${pod.name}`) ?? [];
    const held = own.find((block) => block.lease && block.node !== node.name);
    if (held && circumstances.now - Date.parse(held.since ?? "") >= SLOW_HANDOVER_MS) {
      const until = "that node's agent gives it back, or its Node is deleted and the quarantine has passed";
      return `${held.cidr.first} may still be live on node ${held.node}; the pod waits until ${until}`;
    }
    const offer = pod.statefulSet ? offerSticky(pod, node, own) : offerStatic(pod, node, own);
    if (typeof offer === "string") return offer;
    const claim = { namespace: pod.namespace, pod: pod.name, statefulSet: pod.statefulSet };
    for (const cidr of offer.cidrs) {
      if (!space.take(cidr)) return describeHolder(cidr.first, [...cluster.blocks, ...granted]);
      const { name, spec } = offer.pool;
      granted.push(assign({ cidr, pool: name, masquerade: spec.masquerade, claim }, node, circumstances));
    }
    return undefined;
  }

  type Offer = { pool: AdmittedPool; cidrs: Prefix[] } | string;

  function offerStatic(pod: Claimant, node: Node, own: Block[]): Offer {
    const wanted = pod.addresses.map((address) => Prefix.of(address));
    const [pool, ...others] = new Set(wanted.map((cidr) => poolOf(pools, cidr)));
    if (!pool || others.length > 0)
      return `no one pool holds ${pod.addresses.join(" and ")}; see kubectl get addresspools`;
    const outside = wanted.find((cidr) => !pool.static.contains(cidr));
    if (outside) return `${outside.first} is outside the ranges that pool ${pool.name} sets aside in spec.static`;
    const cidrs = wanted.filter((cidr) => !own.some((block) => block.cidr.equals(cidr)));
    if (cidrs.length > 0 && pool.spec.state === "Disabled") return `pool ${pool.name} is disabled`;
    return whyRefused(pool, pod, node, cluster) ?? { pool, cidrs };
  }

  function offerSticky(pod: Claimant, node: Node, own: Block[]): Offer {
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
      const why = whyRefused(pool, pod, node, cluster) ?? full;
      if (!why) return { pool, cidrs };
      refusal = why;
    }
    return refusal;
  }

  // Of two pods that ask for one address, the older gets it.
  for (const pod of [...(cluster.claimants?.values() ?? [])].sort((a, b) => a.created.localeCompare(b.created))) {
    const node = cluster.nodes.get(pod.node ?? "");
    const refusal = pod.problem ?? (node && cluster.namespaces.get(pod.namespace) && serve(pod, node));
    if (refusal) warnings.push(warning(PODS, pod, "AddressRefused", refusal));
  }
  return { granted, warnings };
}

function whyRefused(pool: AdmittedPool, pod: Claimant, node: Node, { namespaces }: Cluster): string | undefined {
  if (pod.pool && pod.pool !== pool.name) return `the address is in pool ${pool.name}, not in ${pod.pool}`;
  if (!matches(pool.spec.namespaceSelector, namespaces.get(pod.namespace)?.labels ?? {})) {
    return `pool ${pool.name} does not select namespace ${pod.namespace}`;
  }
  const closed = whyClosed(pool, node.labels);
  return closed && `pool ${pool.name} ${closed}`;
}

function describeHolder(address: Address, blocks: Block[]): string {
  const holder = blocks.find(({ cidr }) => cidr.contains(address));
  if (holder?.claim) return `${address} is taken by pod ${ownerOf(holder)}`;
  if (holder)
    return `${address} is taken: it is in block ${holder.cidr}, which node ${holder.node} has yet to give back`;
  return `${address} is taken by a node, a Service range, or a block that was deleted in use or cannot be read`;
}
