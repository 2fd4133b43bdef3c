// Whom policies and their rules select, for the policy compiler and `podwire explain` alike.

import type { Pod } from "../pod.ts";
import { type Labels, matches, type Selector, selectsAll } from "../selector.ts";
import type { ClusterPolicy, ClusterRule, Tier } from "./cluster-policy.ts";
import type { Policy } from "./network-policy.ts";
import type { Direction, PodSelection, Rule } from "./rule.ts";

/** A namespace's labels, or undefined for one that is not known. */
export type NamespaceLabels = (name: string) => Labels | undefined;

/** A pod, of which only the namespace may be known. */
export interface Candidate {
  namespace: string;
  pod?: Pod;
}

/** The rules of ClusterNetworkPolicies for one pod and direction, in order. */
export type Tiers = Record<Tier, ClusterRule[]>;

/** Whether the policy isolates the pod in that direction. */
export function isolates(policy: Policy, direction: Direction, pod: Pod): boolean {
  return (
    policy.namespace === pod.namespace &&
    policy.rules[direction] !== undefined &&
    matches(policy.podSelector, pod.labels)
  );
}

/** Whether a rule's selector covers the namespace with these labels. Of an unknown namespace nothing is assumed. */
export function reaches(namespaces: Selector | string, name: string, labels: Labels | undefined): boolean {
  if (typeof namespaces === "string") return namespaces === name;
  return labels ? matches(namespaces, labels) : selectsAll(namespaces);
}

/** Undefined where that depends on labels that are not known. */
export function selects(
  { namespaces, pods }: PodSelection,
  { namespace, pod }: Candidate,
  labelsOf: NamespaceLabels,
): boolean | undefined {
  const fits = (selector: Selector, labels: Labels | undefined): boolean | undefined =>
    labels ? matches(selector, labels) : selectsAll(selector) || undefined;
  const parts = [
    typeof namespaces === "string" ? namespaces === namespace : fits(namespaces, labelsOf(namespace)),
    fits(pods, pod?.labels),
  ];
  return parts.includes(false) ? false : parts.every(Boolean) || undefined;
}

/** `policies` are in order of precedence. One that only may select the pod can deny, and accepts or passes nothing. */
export function tiersOf(
  policies: ClusterPolicy[],
  direction: Direction,
  candidate: Candidate,
  labelsOf: NamespaceLabels,
): Tiers {
  const tiers: Tiers = { Admin: [], Baseline: [] };
  for (const { tier, subject, rules } of policies) {
    const isSelected = rules[direction].length > 0 && selects(subject, candidate, labelsOf);
    if (isSelected === false) continue;
    for (const rule of rules[direction]) {
      if (isSelected) tiers[tier].push(rule);
      else if (rule.action !== "Accept") tiers[tier].push({ ...rule, action: "Deny" });
    }
  }
  return tiers;
}

/** Whether the rule's ports have to be looked up in its peers, and not in the pod that it protects. */
export function namesPeerPorts(rule: Rule, direction: Direction): boolean {
  return direction === "egress" && (rule.ports?.some((port) => "name" in port) ?? false);
}

/** Whether the rule can be compiled only with other pods at hand. */
export function needsPeers(rule: Rule, direction: Direction): boolean {
  return rule.selectors.length > 0 || namesPeerPorts(rule, direction);
}
