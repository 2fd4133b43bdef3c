import { FEATURES } from "../../agent/feature-list.ts";
import { NETWORKS, NODES, POOLS } from "../../api/index.ts";
import type { NetworkWithStatus } from "../../api/network.ts";
import type { Node } from "../../api/node.ts";
import { FAMILIES, familyKey, type Pool } from "../../api/pool.ts";
import type { Warning } from "../../api/warning.ts";
import { LEASE_NAME, LEASES } from "../../runtime/lease.ts";
import { forecast } from "../cluster/forecast.ts";
import type { Snapshot } from "../cluster/snapshot.ts";

export interface Problem {
  kind: string;
  name: string;
  reason: string;
  message: string;
}

export interface Leadership {
  namespace?: string;
  /** Absent while nobody holds the Lease. */
  renewedAt?: number;
}

/** An agent's pod that is not ready. */
export interface UnreadyAgent {
  name: string;
  namespace?: string;
  node: string;
}

export interface Daemons {
  /** Undefined where the caller may not read Leases. */
  leases: Leadership[] | undefined;
  unready: UnreadyAgent[];
}

/**
 * How long the Lease may go unrenewed before that is reported. It is far above the Lease's duration, to allow for clock
 * skew.
 */
const SILENT_MS = 120_000;
const NEARLY_FULL = 0.9;

export function findProblems(snapshot: Snapshot, { leases, unready }: Daemons, now: number): Problem[] {
  const problems = [
    ...controllerProblems(leases, now),
    ...controllerWarnings(snapshot, now),
    ...snapshot.unreadable.map(({ kind, name, reason }) => {
      return { kind, name, reason: "Unreadable", message: `${reason}; correct it, or delete it` };
    }),
    ...snapshot.pools.flatMap(poolProblems),
    ...snapshot.nodes.flatMap(nodeProblems),
    ...snapshot.networks.flatMap(networkProblems),
    ...snapshot.nodes.flatMap((node) =>
      FEATURES.flatMap((feature) => feature.problems?.(node) ?? []).map((problem) => ({
        kind: NODES.kind,
        name: node.name,
        ...problem,
      })),
    ),
    ...unready.map(({ name, namespace, node }) => {
      const message = `its agent is not ready, so it may miss changes; see kubectl -n ${namespace} logs ${name}`;
      return { kind: NODES.kind, name: node, reason: "AgentNotReady", message };
    }),
  ];
  // A warning and a condition may tell of the same thing.
  return [...new Map(problems.map((problem) => [JSON.stringify(problem), problem])).values()];
}

function controllerProblems(leaders: Leadership[] | undefined, now: number): Problem[] {
  if (!leaders || leaders.some(({ renewedAt = 0 }) => now - renewedAt < SILENT_MS)) return [];
  const message = "no controller leads, so no block is leased and the counts are old; start one, or read its log";
  return [{ kind: LEASES.kind, name: LEASE_NAME, reason: "NoController", message }];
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
    : problem("NotReady", "its agent has not yet said that pods can start; run podwire doctor there");
}

function networkProblems({ name, problem, status }: NetworkWithStatus): Problem[] {
  const message = problem ?? status?.conditions.find((condition) => condition.status !== "True")?.message;
  return message ? [{ kind: NETWORKS.kind, name, reason: "NotReady", message }] : [];
}
