import { POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { listTableRules, tableRef } from "@podwire/shared/netlink/nftables";
import { netfilter } from "../../../kernel/nftables/ruleset.ts";

/** The packets that have come to each chain of the policy table that counts them. */
export function readCounters(): Map<string, number> {
  return new Map(
    listTableRules(netfilter(), tableRef(POLICY_TABLE), ({ chain, expressions: [first] }) =>
      first?.kind === "counter" ? ([chain, Number(first.packets)] as const) : undefined,
    ),
  );
}
