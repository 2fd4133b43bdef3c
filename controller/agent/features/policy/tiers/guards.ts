// Other nodes learn of a pod from its status, which lists its addresses late, or never if a hook of its own stalls the
// kubelet. Until then their rules that deny it by its labels do not match. So its own node stands in for them.
import type { ClusterPolicy, ClusterRule } from "../../../../api/policy/cluster-policy.ts";
import { type Candidate, type NamespaceLabels, selects } from "../../../../api/policy/match.ts";
import { type Direction, ruleOf } from "../../../../api/policy/rule.ts";

/** Whether a peer that is not known would escape the rule to its own gain. */
export const restrictsByLabels = ({ action, selectors }: ClusterRule): boolean =>
  action !== "Accept" && selectors.length > 0;

/** The rules for a pod that other nodes may not know yet. `policies` are in order of precedence. */
export function guardsOf(
  policies: ClusterPolicy[],
  candidate: Candidate,
  labelsOf: NamespaceLabels,
): Record<Direction, ClusterRule[]> {
  const mayName = ({ selectors }: ClusterRule): boolean =>
    selectors.some((each) => selects(each, candidate, labelsOf) !== false);
  const surelyNames = ({ anyone, anyPod, selectors }: ClusterRule): boolean =>
    anyone || anyPod || selectors.some((each) => selects(each, candidate, labelsOf));

  // What it sends is judged by the destinations' own ingress rules, turned round. They are taken from the last, since a
  // Pass that is missed does harm only by way of a rule after it.
  const egress: ClusterRule[] = [];
  let passMatters = false;
  for (const { tier, subject, rules } of policies.toReversed()) {
    for (const rule of rules.ingress.toReversed()) {
      const passes = tier === "Admin" && rule.action === "Pass";
      const denies: boolean = mayName(rule) && (rule.action === "Deny" || (passes && passMatters));
      // A pod that is passed must still meet the baseline, and must not meet the Admin tier's later Accept of every pod.
      passMatters ||= tier === "Baseline" ? denies : rule.action === "Accept" && rule.anyPod;
      const settles = egress.length > 0 && surelyNames(rule) && !(passes && passMatters);
      if (!denies && !settles) continue;
      egress.unshift({
        ...rule,
        ...ruleOf({ selectors: [subject], ports: rule.ports }),
        nodes: [],
        action: denies ? "Deny" : "Pass",
      });
    }
  }
  // No pod can rightly know its address yet, so none needs to reach it. The sender may be as new, and know it as little.
  const reason = policies
    .flatMap(({ subject, rules }) => [
      ...rules.egress.filter(mayName),
      ...(selects(subject, candidate, labelsOf) === false ? [] : rules.ingress),
    ])
    .find(restrictsByLabels);
  return {
    ingress: reason ? [{ ...reason, ...ruleOf({ anyPod: true }), nodes: [], action: "Deny" }] : [],
    egress,
  };
}
