import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { FEATURES } from "../../agent/feature-list.ts";
import { NAMESPACES, NETWORKS, NODES, POOLS } from "../../api/index.ts";
import type { Namespace } from "../../api/namespace.ts";
import type { NetworkWithStatus } from "../../api/network.ts";
import type { Node } from "../../api/node.ts";
import { FAMILIES, familyKey, type Pool } from "../../api/pool.ts";
import { describeProblem } from "../../api/report.ts";
import { quoted } from "../../api/values.ts";
import type { Warning } from "../../api/warning.ts";
import { forecast } from "../cluster/forecast.ts";
import type { Snapshot } from "../cluster/snapshot.ts";
import { daemonProblems, type Installation } from "./daemons.ts";
import { pathProblems } from "./paths.ts";

export interface Problem {
  kind: string;
  name: string;
  reason: string;
  message: string;
}

const NEARLY_FULL = 0.9;

export function findProblems(snapshot: Snapshot, installation: Installation, now: number): Problem[] {
  const problems = [
    ...daemonProblems(installation, snapshot.nodes, now),
    ...controllerWarnings(snapshot, now),
    ...snapshot.unreadable.map(({ kind, name, reason }) => {
      return { kind, name, reason: "Unreadable", message: `${reason}; correct it, or delete it` };
    }),
    ...snapshot.pools.flatMap(poolProblems),
    ...snapshot.nodes.flatMap(nodeProblems),
    ...snapshot.nodes.flatMap(reportedProblems),
    ...snapshot.networks.flatMap(networkProblems),
    ...snapshot.nodes.flatMap((node) =>
      FEATURES.flatMap((feature) => feature.problems?.(node) ?? []).map((problem) => ({
        kind: NODES.kind,
        name: node.name,
        ...problem,
      })),
    ),
  ];
  // A warning and a condition may tell of the same thing.
  const all = [...problems, ...pathProblems(snapshot.nodes, problems)];
  return [...new Map(all.map((problem) => [JSON.stringify(problem), problem])).values()];
}

/** What a node's agent has found wrong with the node itself. */
function reportedProblems({ name, report }: Node): Problem[] {
  const own = report?.problems?.filter(({ peers }) => !peers) ?? [];
  return own.map((problem) => ({ kind: NODES.kind, name, reason: problem.reason, message: describeProblem(problem) }));
}

export function policyModeProblems(namespaces: Namespace[]): Problem[] {
  return namespaces.flatMap(({ name, policyMode = "enforce" }) => {
    if (policyMode === "enforce" || policyMode === "audit") return [];
    const message = `${ANNOTATION.policyMode} is ${quoted(policyMode)}, so its policies are enforced; write audit or enforce`;
    return { kind: NAMESPACES.kind, name, reason: "BadAnnotation", message };
  });
}

/** What the controller would warn of now, whether or not one runs. */
function controllerWarnings(snapshot: Snapshot, now: number): Problem[] {
  return forecast(snapshot, now).warnings.map(problemOf);
}

export function problemOf({ about: { kind, name }, reason, message }: Warning): Problem {
  return { kind, name, reason, message };
}

function poolProblems({ name, spec, status }: Pool): Problem[] {
  return FAMILIES.flatMap((family) => {
    const blocks = status[familyKey(family)]?.blocks;
    const isNearlyFull = blocks && blocks.free !== "0" && Number(blocks.used) >= NEARLY_FULL * Number(blocks.total);
    if (spec.state !== "Active" || !isNearlyFull) return [];
    const message = `${blocks.used} of ${blocks.total} IPv${family} blocks are leased; add a range, or add a pool`;
    return { kind: POOLS.kind, name, reason: "PoolNearlyFull", message };
  });
}

function nodeProblems({ name, report, condition }: Node): Problem[] {
  const problem = (reason: string, message: string): Problem[] => [{ kind: NODES.kind, name, reason, message }];
  if (condition?.unavailable) return problem(condition.reason || "NetworkUnavailable", condition.message);
  if (!report) return problem("NoAgent", "no agent has reported from this node; check that one runs there");
  return condition
    ? []
    : problem("NotReady", "its agent has not yet said that pods can start; run podwire doctor --node for it");
}

function networkProblems({ name, problem, status }: NetworkWithStatus): Problem[] {
  const message = problem ?? status?.conditions.find((condition) => condition.status !== "True")?.message;
  return message ? [{ kind: NETWORKS.kind, name, reason: "NotReady", message }] : [];
}
