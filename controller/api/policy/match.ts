// NetworkPolicy matching rules, shared by the policy compiler and `podwire explain`.

import type { Pod } from "../pod.ts";
import { type Labels, matches, type Selector, selectsAll } from "../selector.ts";
import type { Direction, Policy, Rule } from "./network-policy.ts";

/** A namespace's labels, or undefined for one that is not known. */
export type NamespaceLabels = (name: string) => Labels | undefined;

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

/** Whether the rule's ports have to be looked up in its peers, and not in the pod that it protects. */
export function namesPeerPorts(rule: Rule, direction: Direction): boolean {
  return direction === "egress" && (rule.ports?.some((port) => "name" in port) ?? false);
}

/** Whether the policy can be compiled only with all the cluster's pods at hand. */
export function needsPeers({ rules }: Policy): boolean {
  const needs = (direction: Direction): boolean =>
    rules[direction]?.some((rule) => rule.selectors.length > 0 || namesPeerPorts(rule, direction)) ?? false;
  return needs("ingress") || needs("egress");
}
