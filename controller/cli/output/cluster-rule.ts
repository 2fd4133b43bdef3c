import type { Origin } from "../../api/policy/cluster-policy.ts";

/** Such as `Admin tier, tenants, spec.ingress[0] "keep-apart"`. */
export const describeOrigin = ({ tier, policy, rule, ruleName }: Origin): string =>
  `${tier} tier, ${policy}, ${rule}${ruleName ? ` ${JSON.stringify(ruleName)}` : ""}`;
