// Other firewalls that drop forwarded packets. Any table can drop a packet, and none can overrule that.

import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import {
  type Chain,
  HOOKS,
  listChains,
  listSets,
  listTableRules,
  NFPROTO,
  NFT_SET,
  type Rule,
  type TableRef,
  tableState,
} from "@podwire/shared/netlink/nftables";
import { type Expression, VERDICTS } from "@podwire/shared/netlink/nftables-expressions";
import { NET_SYSCTLS, readSysctl } from "@podwire/shared/system/sysctl";
import { FAMILIES } from "../../../api/pool.ts";
import { TYPES } from "../../kernel/nftables/compile/datatypes.ts";
import { SELECTORS } from "../../kernel/nftables/compile/selectors.ts";
import { hasPart } from "../../kernel/nftables/compile/sets.ts";
import { IP } from "../../kernel/nftables/parts.ts";
import { netfilter, socketFor } from "../../kernel/nftables/ruleset.ts";
import type { FirewallTool } from "./firewall-remedies.ts";
import { legacyDropsPods } from "./legacy-iptables.ts";

/** Expressions that let every packet go on to the next. Those of iptables-nft go by their extension's name. */
const PASSIVE = ["counter", "log", "match comment"];
const REJECTS = ["reject", "target REJECT"];
const LINK_NAME_KEYS = [SELECTORS.iifname?.load.key, SELECTORS.oifname?.load.key];
const PREFIX_HEX = Buffer.from(LINK_PREFIX).toString("hex");

export interface ConflictingFirewall {
  /** Such as "chain FORWARD of table ip filter". */
  chain: string;
  tool: FirewallTool;
}

/** Chains that drop whatever they do not accept, in tables with no rule about podwire's links. */
export async function findConflictingFirewalls(): Promise<ConflictingFirewall[]> {
  // Docker closes IPv6 too, which does not matter on a node that forwards none.
  const forwardsIPv6 = readSysctl(NET_SYSCTLS, "ipv6/conf/all/forwarding") === "1";
  const families = FAMILIES.filter((family) => family === 4 || forwardsIPv6);
  const blockers = families.filter(legacyDropsPods).map((family): ConflictingFirewall => {
    const tool = `${IP[family]}tables-legacy` as const;
    return { chain: `chain FORWARD of ${tool}`, tool };
  });
  for (const family of ["inet", ...families.map((each) => IP[each])] as const) {
    for (const chain of listChains(netfilter(), NFPROTO[family], ({ hook }) => hook?.number === HOOKS.forward)) {
      if (chain.table.startsWith("podwire") || !dropsAll(chain) || (await mentionsPodLinks(chain))) continue;
      blockers.push({ chain: `chain ${chain.name} of table ${family} ${chain.table}`, tool: toolOf(family, chain) });
    }
  }
  return blockers;
}

function dropsAll(chain: Chain): boolean {
  if (tableState(netfilter(), chain) !== "active") return false;
  return chain.dropsByPolicy || hasRule({ ...chain, chain: chain.name }, dropsUnconditionally);
}

function hasRule(where: TableRef & { chain?: string }, fits: (rule: Rule) => boolean): boolean {
  return listTableRules(netfilter(), where, (rule) => fits(rule) || undefined).length > 0;
}

function dropsUnconditionally({ expressions }: Rule): boolean {
  const nameOf = ({ kind, name }: Expression): string => (name ? `${kind} ${name}` : kind);
  const first = expressions.find((expression) => !PASSIVE.includes(nameOf(expression)));
  if (first?.kind === "immediate") return typeof first.data === "object" && first.data.code === VERDICTS.drop;
  return first !== undefined && REJECTS.includes(nameOf(first));
}

/** Whether "pw*" is in a rule, as a comparison of a name's first bytes, or in a set, as an interval of names. */
async function mentionsPodLinks(table: TableRef): Promise<boolean> {
  const comparesPrefix = ({ expressions }: Rule): boolean =>
    expressions.some(
      ({ kind, key }, i) => kind === "meta" && LINK_NAME_KEYS.includes(key) && expressions[i + 1]?.data === PREFIX_HEX,
    );
  let found = hasRule(table, comparesPrefix);
  for (const { name, flags, keyType } of found ? [] : listSets(netfilter(), table)) {
    if (!(flags & NFT_SET.INTERVAL) || !hasPart(keyType, TYPES.ifname)) continue;
    await socketFor("blockers").forEachElement(table, name, ({ key }) => {
      found ||= key.includes(PREFIX_HEX.padEnd(2 * TYPES.ifname.bytes, "0"));
    });
  }
  return found;
}

function toolOf(family: "inet" | "ip" | "ip6", { table, name }: Chain): FirewallTool {
  if (table === "firewalld") return "firewalld";
  if (table !== "filter" || name !== "FORWARD" || family === "inet") return "nft";
  const isUfws = (chain: Chain): boolean => chain.table === table && /^ufw6?-user-forward$/.test(chain.name);
  return listChains(netfilter(), NFPROTO[family], isUfws).length > 0 ? "ufw" : `${family}tables`;
}
