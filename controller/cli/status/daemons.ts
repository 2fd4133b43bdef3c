// What `status` says of podwire's own processes: whether they run, in which release, and what it cannot see of them.

import { someOf } from "../../agent/features/check.ts";
import { NODES } from "../../api/index.ts";
import type { Node } from "../../api/node.ts";
import { LEASE_NAME, LEASES } from "../../runtime/lease.ts";
import {
  agentsByNode,
  type DaemonPod,
  type Daemons,
  type Leadership,
  type Workload,
  whyNotReady,
} from "../cluster/daemons.ts";
import type { Problem } from "./problems.ts";

export interface Installation extends Daemons {
  /** Undefined where the caller may not list them. */
  workloads: Workload[] | undefined;
}

/**
 * How long the Lease may go unrenewed before that is reported. It is far above the Lease's duration, to allow for clock
 * skew.
 */
const SILENT_MS = 120_000;
/** How long a new pod may take to be ready before its rollout counts as stuck. */
const STARTING_MS = 120_000;
/** The kubelet's reasons for a container that is merely on its way. */
const STARTING = ["ContainerCreating", "PodInitializing"];

export const leaderIn = (leases: Leadership[] | undefined, now: number): Leadership | undefined =>
  leases?.find(({ renewedAt = 0 }) => now - renewedAt < SILENT_MS);

export function daemonProblems(installation: Installation, nodes: Node[], now: number): Problem[] {
  const { leases, pods = [], workloads = [] } = installation;
  const message = "no controller leads, so no block is leased and the counts are old; start one, or read its log";
  return [
    ...(leases && !leaderIn(leases, now)
      ? [{ kind: LEASES.kind, name: LEASE_NAME, reason: "NoController", message }]
      : []),
    ...workloads.flatMap((workload) => stuckRollout(workload, pods, now)),
    ...agentProblems(installation, nodes),
  ];
}

/** What could be wrong without `status` knowing. */
export function unseenIn(installation: Installation, nodes: Node[]): string[] {
  const { namespace, leases, pods, workloads } = installation;
  const older = nodes.filter(({ report }) => report && !report.release).map(({ name }) => name);
  const denied = (subject: string, what: string): string => `${subject}: these credentials may not list ${what}`;
  // Peers tell of an agent that stops. Not so if it is alone, or if their DaemonSet has been deleted.
  const isUnwatched = pods && !runsAsPods(installation) && (nodes.length === 1 || pods.length > 0);
  return [
    leases ? [] : denied("the controller", "Leases"),
    pods ? [] : denied("whether the agents run", `the pods of ${namespace}`),
    workloads ? [] : denied("rollouts", `the DaemonSets and Deployments of ${namespace}`),
    isUnwatched ? "whether any agent still runs: none has a pod" : [],
    older.length > 0 ? `the hosts and paths of ${someOf(older)}: their agents are too old to check them` : [],
  ].flat();
}

/** Agents may also be the hosts' own services. */
const runsAsPods = ({ pods = [], workloads = [] }: Installation): boolean =>
  [...pods, ...workloads.filter(({ desired }) => desired > 0)].some(({ component }) => component === "agent");

function agentProblems(installation: Installation, nodes: Node[]): Problem[] {
  const { pods, namespace } = installation;
  if (!pods || !runsAsPods(installation)) return [];
  const agents = agentsByNode(pods);
  return nodes.flatMap(({ name, report }) => {
    // A node that has neither a pod nor a report is already said to have no agent.
    const message = (report || agents.has(name)) && whyNotReady(agents.get(name), namespace);
    return message ? { kind: NODES.kind, name, reason: "AgentNotReady", message } : [];
  });
}

function stuckRollout(
  { kind, name, component, desired, updated, isRollingOut }: Workload,
  pods: DaemonPod[],
  now: number,
): Problem[] {
  const isFailing = ({ waiting, created }: DaemonPod): boolean =>
    (waiting !== undefined && !STARTING.includes(waiting)) || now - created > STARTING_MS;
  const blocker = pods.find((pod) => pod.component === component && !pod.isReady && isFailing(pod));
  if (!isRollingOut || !blocker) return [];
  const where = blocker.node ? `on node ${blocker.node} is not ready` : "has no node";
  const cause = `${blocker.name} ${where}${blocker.waiting ? ` (${blocker.waiting})` : ""}`;
  const remedy = `see kubectl -n ${blocker.namespace} describe pod ${blocker.name}, or undo the rollout`;
  const message = `${updated} of ${desired} pods are of the new revision, and ${cause}; ${remedy}`;
  return [{ kind, name, reason: "RolloutStuck", message }];
}
