// How many blocks a node needs.
import { MARKER_MS } from "@podwire/cni";
import { capacityOf } from "@podwire/shared/contracts/block-layout";
import { Address, type Family, Prefix } from "@podwire/shared/ip";
import { gatewaysOf } from "../../api/block.ts";
import { blockSizeOf, blocksCounted, familiesOf, familyKey, homePools, type Pool } from "../../api/pool.ts";
import type { Report } from "../../api/report.ts";
import type { IpamInput } from "./input.ts";
import type { LeasedBlock } from "./leased-blocks.ts";

const MAX_HEADROOM = 8;

/** A node's ordinary, open blocks of one pool and family. */
export interface FamilyCapacity {
  family: Family;
  leasedBlocks: LeasedBlock[];
  perBlock: number;
  /** Free addresses beyond those that should be kept ready. Negative where it needs more. */
  spare: number;
  /** How many more blocks the pool's cap allows. */
  room: number;
  canGrow: boolean;
}

export interface PoolCapacity {
  pool: Pool;
  byFamily: FamilyCapacity[];
  waiting: number;
}

export function capacityIn(pool: Pool, open: LeasedBlock[], { holder, entries, now }: IpamInput): PoolCapacity {
  const waiting = entries.waiting.filter(
    (entry) => entry.pool === pool.name && entry.at > now - MARKER_MS.abandoned,
  ).length;
  const byFamily = familiesOf(pool).map((family): FamilyCapacity => {
    const leasedBlocks = open.filter(
      ({ block }) => !block.claim && block.pool === pool.name && block.cidr.family === family,
    );
    const perBlock = Number(capacityOf(Prefix.of(Address.fromBigInt(family, 0n), blockSizeOf(pool, family))));
    const free = leasedBlocks.reduce((sum, leased) => sum + leased.free, 0);
    const counted = leasedBlocks.reduce((sum, { block }) => sum + blocksCounted(block, pool, holder), 0);
    const room = pool.spec.maxBlocksPerNode - counted;
    const canGrow =
      pool.spec.state === "Active" && room > 0 && (pool.status[familyKey(family)]?.blocks.free ?? "0") !== "0";
    const spare = free - waiting - Math.min(MAX_HEADROOM, Math.ceil(perBlock / 4));
    return { family, leasedBlocks, perBlock, spare, room, canGrow };
  });
  return { pool, byFamily, waiting };
}

/** The pools in which the node keeps addresses ready: those that the next pods will draw on. `all` is best first. */
export function inDemand(all: PoolCapacity[]): PoolCapacity[] {
  const home = homePools(all.map(({ pool }) => pool));
  const first = all.findIndex((capacity) => home.includes(capacity.pool) && canServe(capacity));
  return all.filter(({ pool, byFamily, waiting }, index) => {
    if (waiting > 0) return true;
    if (home.includes(pool)) return first < 0 || index <= first;
    return byFamily.some(({ leasedBlocks }) => leasedBlocks.some(({ used }) => used > 0));
  });
}

export function wantsOf(demanded: PoolCapacity[]): Report["want"] {
  return demanded.filter(canServe).flatMap(({ pool, byFamily }) =>
    byFamily
      .filter(({ spare }) => spare < 0)
      .map(({ family, leasedBlocks, perBlock, spare, room }) => {
        const blocks = leasedBlocks.length + Math.min(Math.ceil(-spare / perBlock), room);
        return { pool: pool.name, family, blocks };
      }),
  );
}

/** Blocks that have been empty for the grace period, and that the node can do without. Later ones go first. */
export function findSurplus(all: PoolCapacity[], demanded: PoolCapacity[], input: IpamInput): LeasedBlock[] {
  const { holder, blockIndex, settings, now } = input;
  // kube-proxy masquerades to the tunnel's addresses, so live connections use them even when their blocks are empty.
  const gateways = gatewaysOf(blockIndex.routedTo(holder.name));
  const surplus: LeasedBlock[] = [];
  const familyCapacities = all.flatMap(({ byFamily }) => byFamily);
  const remaining = (family: Family): number =>
    familyCapacities
      .flatMap((capacity) => (capacity.family === family ? capacity.leasedBlocks : []))
      .filter((leased) => !surplus.includes(leased)).length;
  for (const poolCapacity of all.toReversed()) {
    for (const { family, leasedBlocks, spare: spareAtFirst } of poolCapacity.byFamily) {
      let spare = demanded.includes(poolCapacity) ? spareAtFirst : Infinity;
      for (const leased of leasedBlocks.toReversed()) {
        const { block, free, emptySince = Infinity } = leased;
        const fixed = block.pinned || holder.podCidrs.some((cidr) => cidr.equals(block.cidr));
        const needed = free > spare || (leasedBlocks.length === 1 && spare !== Infinity) || remaining(family) === 1;
        const hasGateway = gateways.some((gateway) => block.cidr.contains(gateway));
        if (fixed || hasGateway || needed || now < emptySince + settings.blockGrace) continue;
        surplus.push(leased);
        spare -= free;
      }
    }
  }
  return surplus;
}

/**
 * Whether each family of the pool has spare addresses or can grow. A pod needs an address of every family, so it is no
 * use to grow in one while another cannot.
 */
const canServe = ({ byFamily }: PoolCapacity): boolean => byFamily.every(({ spare, canGrow }) => spare >= 0 || canGrow);
