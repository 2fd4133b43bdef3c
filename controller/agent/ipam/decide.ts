import type { Leases } from "@podwire/shared/contracts/leases";
import type { LeaseReport } from "../../api/membership.ts";
import { byPriority, whyClosed } from "../../api/pool.ts";
import { capacityIn, findSurplus, inDemand, type PoolCapacity, wantsOf } from "./demand.ts";
import type { IpamInput } from "./input.ts";
import { isOpen, type LeasedBlock, leasedBlocksOf } from "./leased-blocks.ts";
import type { Ledger } from "./ledger.ts";
import { offer } from "./offer.ts";

/** The outcome of `decideLeases`, which `NodeIpam.commit` writes. */
export interface Decision {
  ledger: Ledger;
  leases: Leases;
  report: LeaseReport;
  leasedBlocks: LeasedBlock[];
}

/** Which of the node's blocks pods may use, which it gives back, and how many more it wants. */
export function decideLeases(input: IpamInput): Decision {
  const { leasedBlocks: all, released: releasedBefore, lost } = leasedBlocksOf(input);
  const pools = input.pools.filter((pool) => !whyClosed(pool, input.holder.isSelectedBy(pool))).sort(byPriority);
  const capacitiesOf = (leasedBlocks: LeasedBlock[]): PoolCapacity[] =>
    pools.map((pool) => capacityIn(pool, leasedBlocks.filter(isOpen), input));

  const before = capacitiesOf(all);
  const leaving = [
    ...all.filter(({ used, adopted, block }) => used === 0 && (!adopted || block.phase === "Recalled")),
    ...findSurplus(before, inDemand(before), input),
  ];
  const leasedBlocks = all.filter((leased) => !leaving.includes(leased));
  const released = [...releasedBefore, ...leaving.map(({ id }) => id)].sort();
  const capacities = capacitiesOf(leasedBlocks);

  const held = [
    ...leasedBlocks.flatMap(({ adopted, id, block, emptySince }) =>
      adopted ? { id, cidr: block.cidr, emptySince } : [],
    ),
    ...lost.map(({ id, cidr }) => ({ id, cidr })),
  ];
  const blocks = [
    ...leasedBlocks.map(({ block, used }) => ({ cidr: block.cidr, used })),
    ...lost.map(({ cidr, used }) => ({ cidr, used })),
  ];
  return {
    ledger: { version: 1, held, released },
    leases: offer(capacities, leasedBlocks.filter(isOpen), input),
    report: { blocks, want: wantsOf(inDemand(capacities)), released },
    leasedBlocks,
  };
}
