import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../../api/object.ts";
import type { Pod } from "../../api/pod.ts";
import type { Action, Origin } from "../../api/policy/cluster-policy.ts";
import { type Finding, judge, judgeTiers } from "../../api/policy/judge.ts";
import { tiersOf } from "../../api/policy/match.ts";
import type { Direction } from "../../api/policy/rule.ts";
import type { Protocol } from "../../api/ports.ts";
import { describeProblem, type NodeProblem, type Report } from "../../api/report.ts";
import { standsBy } from "../../api/takeover.ts";
import { whyNotReady } from "../cluster/daemons.ts";
import { findEnds, type Naming, type Place } from "./ends.ts";
import { type Route, routeOf } from "./route.ts";
import type { PolicySnapshot } from "./snapshot.ts";

export interface Question extends Naming {
  protocol: Protocol;
  port: number;
  /** Whether it goes by way of a Service, and so through the node even from a pod to itself. */
  isTranslated?: boolean;
}

/** The verdict on a connection, which is also the output of `-o json`. */
export interface Explanation extends Record<Direction, Check> {
  allowed: boolean;
  from: Party;
  to: Party;
  protocol: Protocol;
  port: number;
  path: Route;
  /** What is wrong on either node, and so may make the verdict untrue. */
  notes: string[];
}

export interface Party {
  address: Address;
  pod?: string;
  node?: string;
}

export interface Check {
  allowed: boolean;
  reason:
    | "not-a-pod"
    | "same-pod"
    | "own-node"
    | "not-isolated"
    | "rule"
    | "no-rule"
    | "audit"
    | "not-enforced"
    | "cluster-rule";
  policies: Finding[];
  /** The rule of a ClusterNetworkPolicy that matches, in each tier that is reached. With "cluster-rule", the last decides. */
  clusterRules?: (Origin & { action: Action })[];
}

export function explain(snapshot: PolicySnapshot, question: Question): Explanation {
  const { from, to } = findEnds(snapshot, question);
  const { protocol, port } = question;
  const path = routeOf(snapshot, from, to);

  function check(direction: Direction): Check {
    const exempt = (reason: Check["reason"]): Check => ({ allowed: true, reason, policies: [] });
    const own = direction === "egress" ? from : to;
    const { pod } = own;
    if (!pod) return exempt("not-a-pod");
    const isHairpin = path.by === "self";
    if (isHairpin && !question.isTranslated) return exempt("same-pod");
    if (!from.pod && path.by === "local") return exempt("own-node");
    const labelsOf = (name: string) => snapshot.namespaces.get(name);
    const ends =
      direction === "egress"
        ? { from, to: asSeenFrom(from, to, snapshot) }
        : { from: asSeenFrom(to, from, snapshot), to };
    const packet = { ...ends, protocol, port };
    const { allowed, policies } = judge(snapshot.policies, labelsOf, packet, direction);
    const excuse = allowed ? "rule" : whyNotEnforced(snapshot, own);
    const reason = policies.length === 0 ? "not-isolated" : (excuse ?? "no-rule");
    // NetworkPolicy never keeps a pod from itself, and ClusterNetworkPolicy does.
    const byNamespace: Check = isHairpin ? exempt("same-pod") : { allowed: reason !== "no-rule", reason, policies };

    const tiers = tiersOf(snapshot.clusterPolicies ?? [], direction, { namespace: pod.namespace, pod }, labelsOf);
    const middle =
      reason === "not-isolated" || (reason === "audit" && !isHairpin) ? reason : allowed ? "allowed" : "denied";
    const { matched, deciding } = judgeTiers(tiers, middle, labelsOf, packet, direction);
    if (matched.length === 0) return byNamespace;
    const clusterRules = matched.map(({ origin, action }) => ({ ...origin, action }));
    if (!deciding) return { ...byNamespace, clusterRules };
    const report = snapshot.reports?.get(own.node ?? "");
    if (report?.networkPolicy === false) return { ...exempt("not-enforced"), clusterRules };
    // The first release knows no ClusterNetworkPolicy.
    if (report && !report.release) return byNamespace;
    const reached = deciding.origin.tier === "Admin" ? [] : policies;
    return { allowed: deciding.action === "Accept", reason: "cluster-rule", policies: reached, clusterRules };
  }

  const [egress, ingress] = [check("egress"), check("ingress")];
  const allowed = egress.allowed && ingress.allowed && path.by !== "none";
  const notes = notesOn(snapshot, from, to);
  if (!snapshot.clusterPolicies)
    notes.push("these credentials may not list ClusterNetworkPolicies, which may decide otherwise");
  const matched = new Set(
    [egress, ingress].flatMap(({ clusterRules = [] }) => clusterRules.map(({ policy }) => policy)),
  );
  for (const { name, problems } of snapshot.clusterPolicies ?? []) {
    if (matched.has(name)) notes.push(...problems.map((problem) => `ClusterNetworkPolicy ${name}: ${problem}`));
  }
  for (const { address } of [from, to].filter((end) => isContested(end, snapshot))) {
    notes.push(`another pod lists ${address} too; a node whose policies name only one of them takes it for that one`);
  }
  if (to.node && !to.pod) notes.push(`node ${to.node}: its own firewall must admit this too, and that is not checked`);
  return { allowed, from: partyOf(from), to: partyOf(to), protocol, port, path, egress, ingress, notes };
}

function isContested({ address, pod }: Place, { pods }: PolicySnapshot): boolean {
  const lists = (other: Pod | undefined): boolean =>
    other !== undefined && other.node === pod?.node && other.addresses.includes(String(address));
  return pod !== undefined && pods.values().filter(lists).toArray().length > 1;
}

function whyNotEnforced({ reports, audited }: PolicySnapshot, { node = "", pod }: Place): Check["reason"] | undefined {
  const report = reports?.get(node);
  if (report?.networkPolicy === false) return "not-enforced";
  // The first release has no audit mode.
  return pod && audited.has(pod.namespace) && (!report || report.release) ? "audit" : undefined;
}

const whyNoPolicy = ({ takeover }: Report): string =>
  standsBy(takeover?.phase)
    ? "flannel has it, and enforces no NetworkPolicy"
    : "its agent is set not to enforce NetworkPolicy";

function notesOn({ reports, agents, clusterPolicies }: PolicySnapshot, from: Place, to: Place): string[] {
  if (!reports) return ["these credentials may not list Nodes, so nothing is known of whether they enforce policy"];
  const nodes = [...new Set([from.node, to.node])].filter((node) => node !== undefined);
  const namespace = agents.values().next().value?.namespace;
  return nodes.flatMap((node) => {
    const report = reports.get(node);
    const isBetween = ({ peers }: NodeProblem): boolean => !peers || peers.some((peer) => nodes.includes(peer));
    return [
      report ? [] : "no agent has reported from it, so it is not enforcing policy",
      report?.networkPolicy === false ? whyNoPolicy(report) : [],
      report && !report.release && clusterPolicies?.length
        ? "its agent is too old to enforce ClusterNetworkPolicy"
        : [],
      (report && namespace && whyNotReady(agents.get(node), namespace)) || [],
      report?.problems?.filter(isBetween).map(describeProblem) ?? [],
    ]
      .flat()
      .map((text) => `node ${node}: ${text}`);
  });
}

/**
 * The peer as the judging node sees it. A node knows its own pods, and takes another node's for a pod only where the
 * address counts as that pod's.
 */
function asSeenFrom(judging: Place, peer: Place, { owners, podRanges }: PolicySnapshot): Place {
  const owner = owners.get(peer.address.toString());
  const isKnown = peer.node === judging.node || (owner && peer.pod && keyOf(owner) === keyOf(peer.pod));
  return isKnown ? peer : { ...peer, pod: undefined, isForPods: podRanges.contains(peer.address) };
}

function partyOf({ address, pod, node }: Place): Party {
  return { address, pod: pod && keyOf(pod), node };
}
