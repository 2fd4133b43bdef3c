import type { Leases } from "@podwire/shared/contracts/leases";
import { byPriority, whyClosed } from "../../resources/pool.ts";
import type { Report } from "../../resources/report.ts";
import { findSurplus, inDemand, type PoolStock, stockOf, wantsOf } from "./demand.ts";
import { type Holding, isOpen, takeStock } from "./holdings.ts";
import type { Ledger } from "./ledger.ts";
import { offer } from "./offer.ts";
import type { Situation } from "./situation.ts";

/** `commitLeases` carries it out. */
export interface Decision {
  ledger: Ledger;
  leases: Leases;
  report: Pick<Report, "blocks" | "want" | "released">;
  holdings: Holding[];
}

/** Which of the node's blocks pods may use, which it gives back, and how many more it wants. */
export function decideLeases(situation: Situation): Decision {
  const { holdings: all, released: releasedBefore, lost } = takeStock(situation);
  const pools = situation.pools.filter((pool) => !whyClosed(pool, situation.node.labels)).sort(byPriority);
  const stocksOf = (holdings: Holding[]): PoolStock[] =>
    pools.map((pool) => stockOf(pool, holdings.filter(isOpen), situation));

  const before = stocksOf(all);
  const leaving = [
    ...all.filter(({ used, adopted, block }) => used === 0 && (!adopted || block.phase === "Recalled")),
    ...findSurplus(before, inDemand(before), situation),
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
    leases: offer(stocks, holdings.filter(isOpen), situation),
    report: { blocks, want: wantsOf(inDemand(stocks)), released },
    holdings,
  };
}
