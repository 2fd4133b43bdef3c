import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { type AddressRange, layOut } from "@podwire/shared/contracts/block-layout";
import type { Leases, PoolLeases } from "@podwire/shared/contracts/leases";
import type { Family, Prefix } from "@podwire/shared/ip";
import { type AddressRequest, badRequest } from "../protocol/runtime-config.ts";
import type { Candidates, Group, Source } from "./choose.ts";

const FIXED_COOLDOWN_MS = 60_000;
const NOT_YET: Source = { groups: [{ ranges: [], canGrow: true }] };

export const NO_LEASES = {
  message: "the agent has not told the plugin this node's blocks",
  details: 'Check the podwire agent on this node. Without an agent, list "subnets" in the network config.',
};

/** No candidates yet: a NetworkPolicy may select the pod, and the rules that would isolate it are not loaded. */
export const AWAITING_POLICY: Candidates = {
  sources: [NOT_YET],
  required: [],
  cooldownMs: 0,
  shortage: {
    message: "the pod's namespace has a NetworkPolicy, and this node's policy rules are not loaded",
    details: "Check the podwire agent on this node.",
  },
};

/** Subnets as a list for each family, in the order that the families first appear. */
export function byFamily(subnets: Prefix[]): AddressRange[][] {
  return [...Map.groupBy(subnets.map(layOut), ({ subnet }) => subnet.family).values()];
}

/** The candidates of a network whose config lists its addresses. */
export function fixedCandidates(groups: AddressRange[][], request: AddressRequest): Candidates {
  return {
    sources: [{ groups: groups.map((ranges) => ({ ranges, canGrow: false })) }],
    required: request.addresses.length > 0 ? request.addresses : request.staticAddresses,
    cooldownMs: FIXED_COOLDOWN_MS,
    get shortage() {
      const subnets = new Set(groups.flat().map(({ subnet }) => subnet.toString()));
      const details = "Remove a container, or add a subnet to the network config.";
      return { message: `no free address in ${[...subnets].join(", ")}`, details };
    },
  };
}

/** The candidates from the blocks that the agent leases. Throws if the pod asks for a pool that it cannot use. */
export function leasedCandidates(leases: Leases | undefined, request: AddressRequest): Candidates {
  const candidates = (sources: Source[], message: string, details: string): Candidates => ({
    sources,
    required: sources.includes(NOT_YET) ? [] : request.addresses,
    cooldownMs: leases?.cooldownMs ?? 0,
    shortage: { message, details },
  });
  if (!leases) return candidates([NOT_YET], NO_LEASES.message, NO_LEASES.details);
  const namespace = request.pod?.namespace;
  if (namespace && leases.namespaces && !leases.namespaces.includes(namespace)) {
    const message = `the agent has not seen namespace ${namespace}, which decides the pool`;
    return candidates([NOT_YET], message, "Check the podwire agent on this node.");
  }
  if (request.sticky || request.staticAddresses.length > 0) {
    const what =
      request.staticAddresses.length > 0 ? `static address ${request.staticAddresses.join(",")}` : "sticky address";
    const details = "The pod's events from podwire-controller say why; see also kubectl get addressblocks.";
    return candidates([claimedSource(leases, request)], `the pod's ${what} is not free for it on this node`, details);
  }
  const pools = eligiblePools(leases, request);
  const names = pools.map(({ name }) => name).join(", ");
  return candidates(
    pools.map((pool) => ({ pool: pool.name, groups: pool.families.map((family) => groupOf(pool, family)) })),
    names ? `no free address on this node in pool ${names}` : "no pool serves this pod's namespace on this node",
    "Add or extend an AddressPool, or raise its maxBlocksPerNode; see kubectl get addresspools.",
  );
}

function eligiblePools({ pools, closed, defaults }: Leases, { pod, pool: ownChoice }: AddressRequest): PoolLeases[] {
  const admits = ({ namespaces }: PoolLeases): boolean => !namespaces || namespaces.includes(pod?.namespace ?? "");
  const name = ownChoice ?? defaults?.find(([namespace]) => namespace === pod?.namespace)?.[1];
  if (name === undefined) return pools.filter(admits);
  const pool = pools.find((candidate) => candidate.name === name);
  if (pool && admits(pool)) return [pool];
  const reason = pool
    ? `does not select namespace ${pod?.namespace}`
    : (closed?.find(([candidate]) => candidate === name)?.[1] ?? "does not exist");
  throw badRequest(
    `pool ${JSON.stringify(name.slice(0, 80))} ${reason}`,
    `Correct the ${ownChoice ? "pod" : "namespace"}'s ${ANNOTATION.pool} annotation; see kubectl get addresspools.`,
  );
}

/** The pod's own blocks. A static pod gets any family that it did not name from the same pool's ordinary blocks. */
function claimedSource({ claims = [], pools }: Leases, { pod, staticAddresses }: AddressRequest): Source {
  const isStatic = staticAddresses.length > 0;
  const own = claims.filter(
    (claim) =>
      claim.pod === `${pod?.namespace}/${pod?.name}` &&
      (!isStatic || staticAddresses.some((address) => claim.block.contains(address))),
  );
  const [first] = own;
  if (!first || own.length < (isStatic ? staticAddresses.length : first.families.length)) return NOT_YET;
  const pool = pools.find(({ name }) => name === first.pool);
  const groups = first.families.map((family): Group => {
    const claim = own.find(({ block }) => block.family === family);
    if (claim) return { ranges: [layOut(claim.block)], canGrow: true };
    return pool ? groupOf(pool, family) : { ranges: [], canGrow: false };
  });
  return { pool: own.length < groups.length ? first.pool : undefined, groups };
}

export function groupOf({ blocks, canGrow }: PoolLeases, family: Family): Group {
  return {
    ranges: blocks.filter((block) => block.family === family).map(layOut),
    canGrow: canGrow.includes(family),
  };
}
