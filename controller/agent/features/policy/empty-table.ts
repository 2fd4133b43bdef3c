import type { Table } from "../../kernel/nftables/compile/source.ts";
import { type Allowances, tableWith } from "./compile/table.ts";
import { TierCompiler } from "./tiers/compiler.ts";

/** A table with every fixed rule and no element, to ask a kernel whether it takes them. */
export async function emptyTable(): Promise<Table> {
  const none = { 4: [], 6: [] };
  const nothing: Allowances = { served: [], pods: none, grants: [] };
  const tiers = await new TierCompiler().compile([], { owners: new Map(), labelsOf: () => undefined });
  return tableWith({ subjects: [], portSets: [], podRanges: none, tiers, ingress: nothing, egress: nothing });
}
