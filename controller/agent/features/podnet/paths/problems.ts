// From what the watch found about each path to the few problems that the node reports.

import { MAX_NAMED_PEERS, type NodeProblem } from "../../../../api/report.ts";
import type { Transport, TransportSettings } from "../../../transport/transport.ts";
import { narrowRemedy } from "./examine.ts";

export interface Finding {
  peer: string;
  transport: Transport;
  /** With "no-agent", the peer's kernel answers and its agent does not. */
  verdict: "silent" | "narrow" | "no-agent" | "muted";
  mtu?: number;
}

export function pathProblems(findings: Finding[], settings: TransportSettings): NodeProblem[] {
  const { silent = [], narrow = [], "no-agent": agentless = [] } = Object.groupBy(findings, ({ verdict }) => verdict);
  const problems = Array.from(
    Map.groupBy(silent, ({ transport }) => transport),
    ([transport, group]): NodeProblem => {
      const { way, needs } = transport.describe(settings);
      const remedy = `check that both ends and their agents are up, and that ${needs}`;
      return { reason: "PathDown", peers: namesIn(group), problem: `probes ${way} get no answer`, remedy };
    },
  );
  if (narrow.length > 0) {
    const least = Math.min(...narrow.flatMap(({ mtu }) => mtu ?? []));
    const problem = `pods' packets of more than ${least} bytes are lost`;
    problems.push({ reason: "PathNarrow", peers: namesIn(narrow), problem, remedy: narrowRemedy(least) });
  }
  if (agentless.length > 0) {
    problems.push({
      reason: "PeerAgentSilent",
      peers: namesIn(agentless),
      problem: "the other end's kernel answers and its agent does not",
      remedy: "start or restart that agent, and read its log",
    });
  }
  return problems;
}

const namesIn = (findings: Finding[]): string[] =>
  [...new Set(findings.map(({ peer }) => peer))].sort().slice(0, MAX_NAMED_PEERS);
