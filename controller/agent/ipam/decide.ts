import type { Leases } from "@podwire/shared/contracts/leases";
import type { LeaseReport } from "../../api/membership.ts";
import { byPriority, whyClosed } from "../../api/pool.ts";
import { capacityIn, findSurplus, inDemand, type PoolCapacity, wantsOf } from "./demand.ts";
import type { IpamInput } from "./input.ts";
import { isOpen, type LeasedBlock, leasedBlocksOf } from "./leased-blocks.ts";
import type { Ledger } from "./ledger.ts";
import { offer } from "./offer.ts";

/** `NodeIpam.commit` carries it out. */
export interface Decision {
  ledger: Ledger;
  leases: Leases;
  report: LeaseReport;
  holdings: LeasedBlock[];
}

/** Which of the node's blocks pods may use, which it gives back, and how many more it wants. */
export function decideLeases(input: IpamInput): Decision {
  const { holdings: all, released: releasedBefore, lost } = leasedBlocksOf(input);
  const pools = input.pools.filter((pool) => !whyClosed(pool, input.holder.isSelectedBy(pool))).sort(byPriority);
  const stocksOf = (holdings: LeasedBlock[]): PoolCapacity[] =>
    pools.map((pool) => capacityIn(pool, holdings.filter(isOpen), input));

  const before = stocksOf(all);
  const leaving = [
    ...all.filter(({ used, adopted, block }) => used === 0 && (!adopted || block.phase === "Recalled")),
    ...findSurplus(before, inDemand(before), input),
  ];
  const holdings = all.filter((holding) => !leaving.includes(holding));
  const released = [...releasedBefore, ...leaving.map(({ id }) => id)].sort();
  const stocks = stocksOf(holdings);

  const held = [
    ...holdings.flatMap(({ adopted, id, block, emptySince }) => (adopted ? { id, cidr: block.cidr, emptySince } : [])),
    ...lost.map(({ id, cidr }) => ({ id, cidr })),
  ];
  const blocks = [
    ...holdings.map(({ block, used }) => ({ cidr: block.cidr, used })),
    ...lost.map(({ cidr, used }) => ({ cidr, used })),
  ];
  return {
    ledger: { version: 1, held, released },
    leases: offer(stocks, holdings.filter(isOpen), input),
    report: { blocks, want: wantsOf(inDemand(stocks)), released },
    holdings,
  };
}
