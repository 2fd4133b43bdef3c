import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../../api/object.ts";
import { type Finding, judge } from "../../api/policy/judge.ts";
import type { Direction } from "../../api/policy/network-policy.ts";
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
  reason: "not-a-pod" | "same-pod" | "own-node" | "not-isolated" | "rule" | "no-rule" | "audit" | "not-enforced";
  policies: Finding[];
}

export function explain(snapshot: PolicySnapshot, question: Question): Explanation {
  const { from, to } = findEnds(snapshot, question);
  const { protocol, port } = question;
  const path = routeOf(snapshot, from, to);

  function check(direction: Direction): Check {
    const exempt = (reason: Check["reason"]): Check => ({ allowed: true, reason, policies: [] });
    if (!(direction === "egress" ? from : to).pod) return exempt("not-a-pod");
    if (path.by === "self") return exempt("same-pod");
    if (!from.pod && path.by === "local") return exempt("own-node");
    const labelsOf = (name: string) => snapshot.namespaces.get(name);
    const ends =
      direction === "egress"
        ? { from, to: asSeenFrom(from, to, snapshot) }
        : { from: asSeenFrom(to, from, snapshot), to };
    const { allowed, policies } = judge(snapshot.policies, labelsOf, { ...ends, protocol, port }, direction);
    if (policies.length === 0) return exempt("not-isolated");
    const excuse = allowed ? "rule" : whyNotEnforced(snapshot, direction === "egress" ? from : to);
    return { allowed: excuse !== undefined, reason: excuse ?? "no-rule", policies };
  }

  const [egress, ingress] = [check("egress"), check("ingress")];
  const allowed = egress.allowed && ingress.allowed && path.by !== "none";
  const notes = notesOn(snapshot, from, to);
  if (to.node && !to.pod) notes.push(`node ${to.node}: its own firewall must admit this too, and that is not checked`);
  return { allowed, from: partyOf(from), to: partyOf(to), protocol, port, path, egress, ingress, notes };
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

function notesOn({ reports, agents }: PolicySnapshot, from: Place, to: Place): string[] {
  if (!reports) return ["these credentials may not list Nodes, so nothing is known of whether they enforce policy"];
  const nodes = [...new Set([from.node, to.node])].filter((node) => node !== undefined);
  const namespace = agents.values().next().value?.namespace;
  return nodes.flatMap((node) => {
    const report = reports.get(node);
    const isBetween = ({ peers }: NodeProblem): boolean => !peers || peers.some((peer) => nodes.includes(peer));
    return [
      report ? [] : "no agent has reported from it, so it is not enforcing policy",
      report?.networkPolicy === false ? whyNoPolicy(report) : [],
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
function asSeenFrom(judging: Place, peer: Place, { owners }: PolicySnapshot): Place {
  const owner = owners.get(peer.address.toString());
  const isKnown = peer.node === judging.node || (owner && peer.pod && keyOf(owner) === keyOf(peer.pod));
  return isKnown ? peer : { ...peer, pod: undefined };
}

function partyOf({ address, pod, node }: Place): Party {
  return { address, pod: pod && keyOf(pod), node };
}
