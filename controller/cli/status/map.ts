import { AddressSet, type Prefix } from "@podwire/shared/ip";
import { blockSizeOf, byPriority, type Pool } from "../../api/pool.ts";
import { addressesOf } from "../../manager/plan/admit.ts";
import { forecast } from "../cluster/forecast.ts";
import { type Snapshot, unreadableRanges } from "../cluster/snapshot.ts";
import { type BlockSummary, summariseBlocks } from "./summary.ts";

/** One range of a pool, cut into equal cells. */
export interface RangeMap {
  pool: string;
  cidr: Prefix;
  cellLength: number;
  /** A character of LEGEND for each cell. */
  cells: string;
  /** What no block or exclusion has taken. */
  free: Prefix[];
}

export const LEGEND = {
  "#": "in use",
  o: "leased and empty",
  q: "quarantined",
  "+": "partly free",
  ".": "free",
  s: "static",
  x: "excluded",
};

/** At most 1,024 cells for a range, so a cell of a large one stands for several blocks. */
const CELL_BITS = 10;

export function drawMaps(pools: Pool[], snapshot: Snapshot): RangeMap[] {
  const blocks = summariseBlocks(snapshot);
  const setOf = (test: (block: BlockSummary) => boolean): AddressSet =>
    AddressSet.of(blocks.filter(test).map(({ cidr }) => cidr));
  const leased = setOf(() => true);
  const quarantined = setOf(({ phase }) => phase === "Quarantined");
  const inUse = setOf(({ addresses }) => addresses.used > 0n);
  const neverLeased = [
    ...snapshot.serviceRanges,
    ...snapshot.nodes.flatMap(addressesOf),
    ...unreadableRanges(snapshot),
    ...forecast(snapshot, Date.now()).held.map(({ cidr }) => cidr),
  ];

  return pools.toSorted(byPriority).flatMap((pool) => {
    const fixed = AddressSet.of(pool.spec.static);
    const taken = leased.union(fixed).union(AddressSet.of([...pool.spec.exclude, ...neverLeased]));
    return pool.status.cidrs.map((cidr) => {
      const free = AddressSet.of([cidr]).subtract(taken);
      const blockSize = Math.max(cidr.length, blockSizeOf(pool, cidr.family));
      const roomy = AddressSet.of(free.prefixes().filter(({ length }) => length <= blockSize));
      const symbolOf = (cell: Prefix): keyof typeof LEGEND => {
        if (free.contains(cell)) return ".";
        if (roomy.overlaps(cell)) return "+";
        if (inUse.overlaps(cell)) return "#";
        if (quarantined.overlaps(cell)) return "q";
        if (leased.overlaps(cell)) return "o";
        return fixed.overlaps(cell) ? "s" : "x";
      };
      const cellLength = Math.min(blockSize, cidr.length + CELL_BITS);
      const cells = Array.from(cidr.subnets(cellLength), symbolOf).join("");
      return { pool: pool.name, cidr, cellLength, cells, free: free.prefixes() };
    });
  });
}
