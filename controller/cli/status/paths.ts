// Both ends of a path report its fault, and so do all the peers of a node that is cut off. This says it once, of the
// node that most of the reports have in common.

import { NODES } from "../../api/index.ts";
import type { Node } from "../../api/node.ts";
import { describeProblem, MAX_NAMED_PEERS } from "../../api/report.ts";
import type { Problem } from "./problems.ts";

/**
 * `others` are the problems found in any other way. A node whose agent is down, or cannot probe or encrypt, answers no probe,
 * so its silence says nothing of the path.
 */
export function pathProblems(nodes: Node[], others: Problem[]): Problem[] {
  const reasonsOf = Map.groupBy(
    others.filter(({ kind }) => kind === NODES.kind),
    ({ name }) => name,
  );
  const has = (node: string, ...reasons: string[]): boolean =>
    reasonsOf.get(node)?.some(({ reason }) => reasons.includes(reason)) ?? false;
  const exists = new Set(nodes.map(({ name }) => name));
  const reports = nodes.flatMap(({ name, report }) =>
    (report?.problems ?? []).flatMap(({ peers = [], ...fault }) =>
      peers.map((peer) => ({ ends: [name, peer], fault })),
    ),
  );
  const meaningful = reports.filter(({ ends }) =>
    ends.every((end) => exists.has(end) && !has(end, "AgentNotReady", "CannotProbe", "CannotEncrypt")),
  );
  const { silent = [], paths = [] } = Object.groupBy(meaningful, ({ fault }) =>
    fault.reason === "PeerAgentSilent" ? "silent" : "paths",
  );

  const problems: Problem[] = Array.from(new Set(silent.map(({ ends }) => ends[1] ?? "")), (name) => {
    const message =
      "its kernel answers probes and its agent does not, so it misses changes; restart it, and read its log";
    return { kind: NODES.kind, name, reason: "AgentNotReady", message };
  });
  for (const group of Map.groupBy(paths, ({ fault }) => JSON.stringify(fault)).values()) {
    const fault = group[0]?.fault;
    const neighbours = new Map<string, Set<string>>();
    for (const {
      ends: [a = "", b = ""],
    } of group) {
      neighbours.getOrInsert(a, new Set()).add(b);
      neighbours.getOrInsert(b, new Set()).add(a);
    }
    // Of two that are named equally often, suspect the one that has something else wrong.
    const suspicion = (name: string): number => 2 * (neighbours.get(name)?.size ?? 0) + Number(reasonsOf.has(name));
    for (const name of [...neighbours.keys()].sort().sort((a, b) => suspicion(b) - suspicion(a))) {
      const peers = [...(neighbours.get(name) ?? [])].sort();
      if (!fault || peers.length === 0) continue;
      for (const peer of peers) neighbours.get(peer)?.delete(name);
      const message = describeProblem({ ...fault, peers: peers.slice(0, MAX_NAMED_PEERS) });
      problems.push({ kind: NODES.kind, name, reason: fault.reason, message });
    }
  }
  return problems;
}
