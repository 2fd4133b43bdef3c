// What a node tells the cluster of its probed paths, for `status` and `explain`.

import { DIRECT_PROBE_PORT, PROBE_GROUP } from "@podwire/shared/contracts/marks";
import { MAX_PATH_EXCEPTIONS, type NodeProblem, type Report } from "../../../api/report.ts";
import type { TransportSettings } from "../transport.ts";
import type { Pair } from "./prober.ts";

const MAX_NAMED = 3;

export const PROBER_REASONS = ["CannotProbe", "PathUnproven"];

/** The usual path and its exceptions, so that it stays the same as nodes come and go. */
export function summarisePaths(pairs: Pair[]): Report["paths"] {
  const { direct = [], vxlan = [] } = Object.groupBy(pairs, ({ state }) => state.path ?? "undecided");
  if (vxlan.length === 0) return undefined;
  const [usual, others] = vxlan.length > direct.length ? (["vxlan", direct] as const) : (["direct", vxlan] as const);
  const except = others.length > MAX_PATH_EXCEPTIONS ? undefined : others.map(({ adjacency }) => adjacency.address);
  return { usual, except };
}

/** The probing problems to report. `failure` is why the node can answer no probe. */
export function pathProblems(pairs: Pair[], failure: string | undefined, settings: TransportSettings): NodeProblem[] {
  const problems: NodeProblem[] = [];
  if (failure) problems.push(cannotListen(failure, PROBE_GROUP));
  if (pairs.some(({ muted }) => muted)) problems.push(mutedProblem(settings));
  const silent = [...new Set(pairs.flatMap(({ unanswered, adjacency }) => (unanswered ? adjacency.peer : [])))].sort();
  if (silent.length > 0) {
    const names = silent.slice(0, MAX_NAMED).join(", ") + (silent.length > MAX_NAMED ? " and more" : "");
    problems.push({
      reason: "PathUnproven",
      problem: `no probe has had a reply from ${names}, directly or at the tunnel's port`,
      remedy: `check that the agent runs there, and that UDP port ${settings.vxlanPort} is open between the nodes`,
    });
  }
  return problems;
}

export const cannotListen = (failure: string, group: number): NodeProblem =>
  cannotProbe(failure, `load nfnetlink_log, leave group ${group} to podwire, and restart the agent`);

export const mutedProblem = ({ vxlanPort }: TransportSettings): NodeProblem =>
  cannotProbe(
    "the node's firewall drops probes",
    `let out untracked UDP to ports ${DIRECT_PROBE_PORT} and ${vxlanPort}`,
  );

function cannotProbe(why: string, remedy: string): NodeProblem {
  return { reason: "CannotProbe", problem: `a path that fails would not be noticed: ${why}`, remedy };
}
