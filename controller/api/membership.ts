// A node's membership of the network that a pool belongs to. It lets the lease code treat every network alike.

import { numberOfPool } from "./network-number.ts";
import { networkTypeOf } from "./network-pool.ts";
import { networkReportsOf } from "./network-report.ts";
import type { Node } from "./node.ts";
import type { Pool } from "./pool.ts";
import type { Report } from "./report.ts";
import { matches } from "./selector.ts";

/** What a node says of its leases in one network. */
export type LeaseReport = Pick<Report, "blocks" | "want" | "released">;

/** A node's lease reports, one for each network. A node whose agent has not reported for the default one has none. */
export const leaseReportsOf = (node: Node): LeaseReport[] =>
  node.report ? [node.report, ...networkReportsOf(node)] : [];

/** The only report that counts for the pool of this name. */
export function leaseReportFor(node: Node, pool: string | undefined): LeaseReport | undefined {
  const number = numberOfPool(pool);
  return number && node.report ? networkReportsOf(node).find((entry) => entry.number === number) : node.report;
}

/**
 * Whether the pool selects the node. A wire's pool selects none, or a node's report could have blocks made over the
 * wire's ends.
 */
export function selects(pool: Pool, node: Node): boolean {
  const number = numberOfPool(pool.name);
  if (!number) return matches(pool.spec.nodeSelector, node.labels);
  return (
    networkTypeOf(pool) !== "wire" && networkReportsOf(node).some((entry) => entry.number === number && entry.member)
  );
}
