import { type Address, AddressSet, type Prefix } from "@podwire/shared/ip";
import { selects } from "../../api/membership.ts";
import type { Node } from "../../api/node.ts";
import { askedRanges, blockSizeOf, byAge, byPriority, type Pool, whyClosed } from "../../api/pool.ts";
import type { Cluster } from "./cluster.ts";

/** A pool whose `status.cidrs` are the ranges in force from this reconcile on. */
export interface AdmittedPool extends Pool {
  stored: Pool;
  /** Where blocks and sticky addresses are carved. */
  dynamic: AddressSet;
  /** Where pods may name their address. */
  static: AddressSet;
  refusal?: { reason: string; message: string };
}

/**
 * Decides each pool's ranges, and returns the pools by priority. A range that was accepted stays so, whatever comes
 * later. A pool's new ranges are accepted all together or, with the old ones left in force, not at all.
 */
export function admitPools({ pools, otherPools, nodes, serviceRanges }: Cluster): AdmittedPool[] {
  const oldestFirst = pools.toSorted(byAge);
  const inForce = new Map<string, Prefix[]>(otherPools);
  // Two leaders can accept one range for two pools. It stays with the older.
  let spokenFor = AddressSet.of([]);
  for (const { name, status } of oldestFirst) {
    const own = status.cidrs.filter((cidr) => !spokenFor.overlaps(cidr));
    inForce.set(name, own);
    spokenFor = spokenFor.union(AddressSet.of(own));
  }
  const admitted = oldestFirst.map((pool): AdmittedPool => {
    const asked = askedRanges(pool);
    const accepted = inForce.get(pool.name) ?? [];
    const added = AddressSet.of(asked).subtract(AddressSet.of(accepted)).prefixes();
    const invalid = pool.problem ?? findFlaw(pool, asked);
    const overlap = added
      .values()
      .map((cidr) => findOverlap(cidr, pool))
      .find(Boolean);
    const refusal = invalid
      ? { reason: "Invalid", message: invalid }
      : overlap
        ? { reason: "Overlap", message: overlap }
        : undefined;
    const cidrs = refusal ? accepted : asked;
    inForce.set(pool.name, cidrs);
    const space = AddressSet.of(cidrs).subtract(AddressSet.of(pool.spec.exclude));
    const fixed = space.intersect(AddressSet.of(pool.spec.static));
    const status = { ...pool.status, cidrs };
    return { ...pool, status, stored: pool, dynamic: space.subtract(fixed), static: fixed, refusal };
  });
  return admitted.sort(byPriority);

  function findOverlap(cidr: Prefix, pool: Pool): string | undefined {
    for (const [name, cidrs] of inForce) {
      const other = name !== pool.name && cidrs.find((theirs) => theirs.overlaps(cidr));
      if (other) return `${cidr} overlaps ${other} of pool ${name}`;
    }
    const services = serviceRanges.find((range) => range.overlaps(cidr));
    if (services) return `${cidr} overlaps the Service range ${services}`;
    for (const node of nodes.values()) {
      const address = addressesOf(node).find((candidate) => cidr.contains(candidate));
      if (address) return `${cidr} holds ${address}, the address of node ${node.name}`;
    }
    return undefined;
  }
}

export function addressesOf({ internalIps, report }: Node): Address[] {
  return [...internalIps, ...(report?.addresses.map(({ address }) => address) ?? [])];
}

export const isOpenTo = (pool: Pool, node: Node): boolean => !whyClosed(pool, selects(pool, node));

function findFlaw(pool: Pool, asked: Prefix[]): string | undefined {
  if (asked.length === 0) return "the pool has no range; give spec.ipv4.cidrs or spec.ipv6.cidrs";
  for (const [index, cidr] of asked.entries()) {
    const { first } = cidr;
    if (first.isUnspecified || first.isLoopback || first.isMulticast || first.isLinkLocal || first.isMapped) {
      return `${cidr} is not a range of unicast addresses`;
    }
    const size = blockSizeOf(pool, cidr.family);
    if (cidr.length > size && !AddressSet.of(pool.spec.static).contains(cidr)) {
      return `${cidr} is smaller than one /${size} block; widen it, or raise blockSize`;
    }
    const twin = asked.slice(0, index).find((other) => other.overlaps(cidr));
    if (twin) return `${twin} and ${cidr} overlap`;
  }
  const whole = AddressSet.of(asked);
  const stray = pool.spec.static.find((range) => !whole.contains(range));
  return stray && `the static range ${stray} is outside the pool`;
}
