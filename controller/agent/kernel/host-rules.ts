// What other programs' routing rules, such as a VPN's, ask of podwire's own.
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import type { Family, Prefix } from "@podwire/shared/ip";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import { type ListedRule, LOCAL_TABLE } from "@podwire/shared/netlink/rule";

const MAIN_RULE_PRIORITY = 32_766;

export interface HostRules {
  /** The last priority at which a rule of podwire's comes before all of theirs. */
  ahead: number;
  /** The first at which it still comes after the look-up of the host's own addresses. */
  floor: number;
  /** Whether one of them may take packets for `ranges` away from the main table. */
  diverts: boolean;
}

export function hostRulesOf(all: ListedRule[], family: Family, ranges: Prefix[]): HostRules {
  const rules = all.filter((rule) => rule.family === family && rule.protocol !== ROUTE_PROTOCOL);
  const local = rules.findIndex(({ table }) => table === LOCAL_TABLE);
  // A rule for marked packets is left in front: whoever marks a packet, as a transparent proxy does, means to have it.
  const others = rules
    .slice(local + 1)
    .filter(({ priority, mark, bound, inverted }) => priority < MAIN_RULE_PRIORITY && (inverted || !(mark || bound)));
  return {
    ahead: (others[0]?.priority ?? MAIN_RULE_PRIORITY) - 1,
    floor: rules[local]?.priority ?? 0,
    diverts: others.some(
      ({ table, to, inverted }) =>
        table !== MAIN_TABLE && (!to || inverted || ranges.some((range) => range.overlaps(to))),
    ),
  };
}

/**
 * The priority for a rule that has `preferred` on a bare host. `lead` puts it that far before podwire's other rules.
 */
export function priorityAmong({ ahead, floor }: HostRules, preferred: number, lead = 0): number {
  return Math.max(floor, Math.min(preferred, ahead - lead));
}
