// What a migration would do, from what the cluster says. It is a pure function.

import { FLANNEL_BACKENDS, unsupportedBackend } from "../../api/flannel.ts";
import { isFlannels, type Node } from "../../api/node.ts";
import { isMigrating, type Phase } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";

export interface Survey {
  nodes: Node[];
  /** `namespace/name` of flanneld's DaemonSet, if it has one. */
  daemonSet: string | undefined;
  /** The number of pods with an address of their own, by node. */
  pods: Map<string, number>;
  /** `namespace/name` of each NetworkPolicy, and the kind and name of each ClusterNetworkPolicy. */
  policies: string[];
  /** The namespaces in audit mode. */
  audited: string[];
}

export interface NodePlan {
  name: string;
  /** "Unknown" until its agent has reported, and "Podwire" for a node that has no part in a migration. */
  phase: Phase | "Unknown" | "Podwire";
  backend?: string;
  podCidrs: string[];
  pods: number;
  blockers: Fault[];
}

export interface Plan {
  daemonSet?: string;
  nodes: NodePlan[];
  /** The NetworkPolicies that a conversion starts to enforce. */
  enforced: string[];
  next: "convert" | "finish" | "nothing";
}

const NO_AGENT: Fault = {
  problem: "no agent of podwire's has reported from it",
  remedy: "install podwire, which changes nothing beside flannel; podwire status says why an agent does not run",
};

export const OVERRUN: Fault = {
  problem: "flannel has been installed over podwire, and can give new pods the addresses of running ones",
  remedy:
    "delete flannel's DaemonSet at once, and whatever applies it; then replace it as docs/coexistence.md says of an earlier network",
};

/** Whether a node that is podwire's alone has flannel's annotations. Where flanneld has a DaemonSet, it has come back. */
export const isOverrun = ({ report, flannel }: Node): boolean =>
  flannel !== undefined && report?.release !== undefined && !isMigrating(report.takeover?.phase);

export function planMigration({ nodes, daemonSet, pods, policies, audited }: Survey): Plan {
  const plans = nodes
    .toSorted((a, b) => (a.name < b.name ? -1 : 1))
    .map((node) => ({
      name: node.name,
      phase: node.report ? (node.report.takeover?.phase ?? ("Podwire" as const)) : ("Unknown" as const),
      backend: node.flannel?.backend,
      podCidrs: node.podCidrs.map(String),
      pods: pods.get(node.name) ?? 0,
      blockers: daemonSet && isOverrun(node) ? [OVERRUN] : blockersOf(node),
    }));
  const isLeft = nodes.some(
    ({ report, flannel, takeover }) => flannel || takeover || isMigrating(report?.takeover?.phase),
  );
  const converts = nodes.some(isFlannels);
  return {
    daemonSet,
    nodes: plans,
    enforced: converts ? policies.filter((key) => !audited.includes(key.split("/")[0] ?? "")).sort() : [],
    next: converts ? "convert" : isLeft ? "finish" : "nothing",
  };
}

export function blockersOf({ report, flannel }: Node): Fault[] {
  if (!report && flannel && !FLANNEL_BACKENDS.includes(flannel.backend)) return [unsupportedBackend(flannel.backend)];
  if (!report) return [NO_AGENT];
  if (!report.release) return [{ problem: "its agent is of the first release", remedy: "upgrade podwire first" }];
  const firewalls = report.takeover ? report.problems?.filter(({ reason }) => reason === "FirewallBlocks") : [];
  const all = [...(report.takeover?.blockers ?? []), ...(firewalls ?? [])];
  return [...new Map(all.map(({ problem, remedy }) => [problem, { problem, remedy }])).values()];
}
