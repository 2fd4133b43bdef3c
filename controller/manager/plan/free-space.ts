import { type Address, AddressSet, bitsOf, type Family, Prefix, PrefixTable } from "@podwire/shared/ip";
import { isOfNetwork } from "../../api/network-number.ts";
import type { Node } from "../../api/node.ts";
import { blockSizeOf, blocksCounted, DEFAULT_BLOCK_SIZE, poolOf } from "../../api/pool.ts";
import { type AdmittedPool, addressesOf } from "./admit.ts";
import type { Cluster } from "./cluster.ts";

/** Limits a range that a node names itself to 16 blocks. */
const MAX_RANGE_BITS = 4;

/** Whether a range that a node names, as its podCIDR or in its report, is of a size to be a block of the pool. */
export function couldBeBlock(cidr: Prefix, pool: AdmittedPool): boolean {
  const blockSize = Math.min(blockSizeOf(pool, cidr.family), DEFAULT_BLOCK_SIZE[cidr.family]);
  return cidr.size >= 4n && cidr.length >= blockSize - MAX_RANGE_BITS;
}

/** A node's `spec.podCIDRs` that can be its blocks, each with its pool. */
export function assignedRanges(node: Node, pools: AdmittedPool[]): { cidr: Prefix; pool: AdmittedPool }[] {
  return node.podCidrs.flatMap((cidr) => {
    const pool = poolOf(pools, cidr);
    const fits = pool?.dynamic.contains(cidr) && !isOfNetwork(pool) && couldBeBlock(cidr, pool);
    return pool && fits ? [{ cidr, pool }] : [];
  });
}

export function isWithinCap(cidr: Prefix, pool: AdmittedPool, node: Node): boolean {
  return blocksCounted({ cidr }, pool, node) <= pool.spec.maxBlocksPerNode;
}

/** What is left to lease during one reconcile. A block that this reconcile deletes is not free until the next. */
export class FreeSpace {
  /** Ranges that Kubernetes has given to particular nodes, but for those that are larger than a node's cap. */
  readonly promised: AddressSet;
  /** The pools in which they lie. */
  readonly #shared: Set<AdmittedPool>;
  readonly #existing: AddressSet;
  readonly #unavailable: AddressSet;
  readonly #taken = new PrefixTable<true>();
  readonly #free = { 4: new Map<AdmittedPool, AddressSet>(), 6: new Map<AdmittedPool, AddressSet>() };

  constructor({ blocks, unreadable, nodes, serviceRanges }: Cluster, pools: AdmittedPool[]) {
    const all = [...nodes.values()];
    const assigned = all.flatMap((node) =>
      assignedRanges(node, pools).filter(({ cidr, pool }) => isWithinCap(cidr, pool, node)),
    );
    this.promised = AddressSet.of(assigned.map(({ cidr }) => cidr));
    this.#shared = new Set(assigned.map(({ pool }) => pool));
    // A node or a Service range that comes after a pool does not unseat it, but no block is put on top of either.
    this.#existing = AddressSet.of([
      ...blocks.map(({ cidr }) => cidr),
      ...unreadable,
      ...serviceRanges,
      ...all.flatMap(addressesOf),
    ]);
    this.#unavailable = this.#existing.union(this.promised);
  }

  isFree(cidr: Prefix): boolean {
    return !this.#existing.overlaps(cidr) && !this.#taken.longestMatch(cidr) && this.#taken.covered(cidr).length === 0;
  }

  /** Takes this very range, if nothing overlaps it. */
  take(cidr: Prefix): boolean {
    if (!this.isFree(cidr)) return false;
    this.#taken.set(cidr, true);
    const known = this.#free[cidr.family];
    for (const [pool, free] of known) if (free.overlaps(cidr)) known.set(pool, free.subtract(cidr));
    return true;
  }

  /** The block to take next. */
  nextBlock(pool: AdmittedPool, family: Family): Prefix | undefined {
    return this.#fit(pool, this.#freeForBlocks(pool, family), family, blockSizeOf(pool, family));
  }

  /** The sticky address to take next. They pack into the space of one block. */
  nextAddress(pool: AdmittedPool, family: Family): Prefix | undefined {
    for (let free = this.#freeIn(pool, family); ; ) {
      const single = this.#fit(pool, free, family, bitsOf(family));
      if (!single || !looksSpecial(single.first)) return single;
      free = free.subtract(Prefix.of(single.first));
    }
  }

  countBlocks(pool: AdmittedPool, family: Family): bigint {
    const size = blockSizeOf(pool, family);
    const pieces = this.#freeForBlocks(pool, family).prefixes();
    return pieces.reduce((sum, piece) => (piece.length <= size ? sum + piece.subnetCount(size) : sum), 0n);
  }

  /**
   * Picks a free prefix by best fit, which keeps large ranges whole. But Kubernetes gives out podCIDRs from the
   * bottom up, so in a pool that it draws on too, this picks the highest: the last that a new node will be promised.
   */
  #fit(pool: AdmittedPool, free: AddressSet, family: Family, length: number): Prefix | undefined {
    if (!this.#shared.has(pool)) return free.bestFit(family, length);
    const highest = free.prefixes().findLast((piece) => piece.length <= length);
    return highest && Prefix.of(highest.last, length);
  }

  /**
   * The free space without ranges too small for a block. A refused change can leave ranges like that in force, and a
   * block that spanned two would be in no pool.
   */
  #freeForBlocks(pool: AdmittedPool, family: Family): AddressSet {
    const free = this.#freeIn(pool, family);
    const small = pool.status.cidrs.filter((cidr) => cidr.family === family && cidr.length > blockSizeOf(pool, family));
    return small.length > 0 ? free.subtract(AddressSet.of(small)) : free;
  }

  #freeIn(pool: AdmittedPool, family: Family): AddressSet {
    const known = this.#free[family].get(pool);
    if (known) return known;
    const taken = AddressSet.of(Array.from(this.#taken, ([cidr]) => cidr));
    const free = pool.dynamic.only(family).subtract(this.#unavailable).subtract(taken);
    this.#free[family].set(pool, free);
    return free;
  }
}

/** Whether the last byte is 0 or 255. Some software takes that for a network or broadcast address, and refuses it. */
function looksSpecial(address: Address): boolean {
  const last = address.toBytes().at(-1);
  return last === 0 || last === 255;
}
