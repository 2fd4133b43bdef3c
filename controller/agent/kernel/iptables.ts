// Removes chains that were made with iptables, from either of its backends.

import { existsSync } from "node:fs";
import type { Family } from "@podwire/shared/ip";
import { hasChain, listTableRules, tableRef } from "@podwire/shared/netlink/nftables";
import { deleteChain, deleteTableRule, flushChain } from "@podwire/shared/netlink/nftables-commands";
import { withLock } from "@podwire/shared/system/lock";
import { deleteLegacyChains, readLegacyTable } from "./iptables-legacy.ts";
import { IP } from "./nftables/parts.ts";
import { netfilter, socketFor } from "./nftables/ruleset.ts";

/** iptables-legacy has no transactions, so its users take turns. */
const XTABLES_LOCK = "/run/xtables.lock";

export interface IptablesTable {
  family: Family;
  name: "nat" | "filter";
}

const inNftables = ({ family, name }: IptablesTable): string => `${IP[family]} ${name}`;

/** The number of rules in a chain, in both backends together. */
export function countRules(table: IptablesTable, chain: string): number {
  const legacy = readLegacyTable(table.family, table.name)?.chains.get(chain)?.rules ?? [];
  return legacy.length + listTableRules(netfilter(), { ...tableRef(inNftables(table)), chain }, () => true).length;
}

/**
 * Deletes those of the chains that exist, with the rules that lead to them, and says whether any did. `callers` are the
 * chains that may have such rules: kube-proxy's are too many to read.
 */
export async function deleteChains(table: IptablesTable, chains: string[], callers: string[]): Promise<boolean> {
  const name = inNftables(table);
  const found = chains.filter((chain) => hasChain(netfilter(), tableRef(name), chain));
  if (found.length > 0) {
    const jumps = callers
      .filter((chain) => !found.includes(chain))
      .flatMap((chain) => listTableRules(netfilter(), { ...tableRef(name), chain }, (rule) => rule))
      .filter(({ expressions }) =>
        expressions.some(({ data }) => typeof data === "object" && found.includes(data.chain ?? "")),
      );
    await socketFor("iptables").commit([
      ...jumps.map((rule) => deleteTableRule(name, rule)),
      ...found.map((chain) => flushChain(name, chain)),
      ...found.map((chain) => deleteChain(name, chain)),
    ]);
  }

  const isInLegacy = (): boolean => {
    const present = readLegacyTable(table.family, table.name)?.chains;
    return chains.some((chain) => present?.has(chain));
  };
  if (!isInLegacy()) return found.length > 0;
  function deleteFromLegacy(): void {
    const latest = readLegacyTable(table.family, table.name);
    if (latest) deleteLegacyChains(latest, chains);
  }
  await (existsSync(XTABLES_LOCK) ? withLock(XTABLES_LOCK, deleteFromLegacy) : deleteFromLegacy());
  return true;
}
