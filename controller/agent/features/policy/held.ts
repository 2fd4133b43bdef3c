import type { Held } from "@podwire/shared/contracts/leases";
import type { Direction, Policy } from "../../../api/policy/network-policy.ts";

/** The namespaces in which the plugin must start pods isolated. It cannot see their labels, so it goes by namespace. */
export function heldBy(policies: Policy[]): Held | undefined {
  const namespaces = (direction: Direction): string[] =>
    [...new Set(policies.filter(({ rules }) => rules[direction]).map(({ namespace }) => namespace))].sort();
  return policies.length > 0 ? { ingress: namespaces("ingress"), egress: namespaces("egress") } : undefined;
}
