// What the agent says on its Node about the default network.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import type { Condition, Node } from "../api/node.ts";
import { isSame } from "../api/parse.ts";
import type { NodeProblem, Report } from "../api/report.ts";
import type { Decision } from "./ipam/decide.ts";
import type { StatusUpdate } from "./ipam/publisher.ts";

/** The status to publish. A part that is absent is left as it is. */
export interface NodeStatus {
  report?: Report;
  condition?: Condition;
}

export const NETWORK_AVAILABLE: Condition = {
  unavailable: false,
  reason: "PodwireReady",
  message: "podwire serves pods here",
};

export function canServePods({ leases }: Decision): boolean {
  return leases.pools.some(({ families, blocks }) =>
    families.every((family) => blocks.some((block) => block.family === family)),
  );
}

export function statusUpdate(
  { report: own, condition }: NodeStatus,
  problems: NodeProblem[],
  node: Node,
): StatusUpdate {
  // An agent that fails from its start has no report of its own, and still has to say why.
  const base = own ?? node.report;
  const report = base && { ...base, problems: problems.length > 0 ? problems : undefined };
  const update = { condition: isSame(condition, node.condition) ? undefined : condition };
  if (!report || isSame(report, node.report)) return update;
  const isUrgent = !node.report || !isSame(withoutUsage(report), withoutUsage(node.report));
  return { ...update, report: { annotation: ANNOTATION.report, text: JSON.stringify(report), isUrgent } };
}

/**
 * The urgent part of a report. Paths and the details of problems are rate-limited like usage, since they can change
 * many times as one fault spreads.
 */
function withoutUsage(report: Report): object {
  const problems = [...new Set(report.problems?.map(({ reason }) => reason))];
  const blocks = report.blocks.map(({ cidr }) => cidr);
  return { ...report, paths: undefined, unproven: report.unproven !== undefined, problems, blocks };
}
