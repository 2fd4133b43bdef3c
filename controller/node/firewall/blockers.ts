// Other firewalls that drop forwarded packets. Any table can drop a packet, and none can overrule that.
import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import type { ForwardChain } from "@podwire/shared/netlink/nftables";
import { NET_SYSCTLS, readSysctl } from "@podwire/shared/system/sysctl";
import { FAMILIES } from "../../resources/pool.ts";
import { nft } from "../nftables/nft.ts";
import { forwardChains } from "../nftables/ruleset.ts";
import { legacyDropsPods } from "./legacy-iptables.ts";

const IP = { 4: "ip", 6: "ip6" };
/** Without iptables' libraries, nft shows that tool's REJECT by its name alone. */
const DROPS_ALL = /^\s*(counter )?(log.*? )?(drop\b|reject\b|(# )?xt[ _](target )?"?REJECT)/m;

export interface Blocker {
  /** Such as "chain FORWARD of table ip filter". */
  chain: string;
  remedy: string;
}

/** Chains that drop whatever they do not accept, in tables with no rule about podwire's links. */
export async function findBlockers(): Promise<Blocker[]> {
  // Docker closes IPv6 too, which is nothing to a node that forwards none.
  const forwardsIPv6 = readSysctl(NET_SYSCTLS, "ipv6/conf/all/forwarding") === "1";
  const families = FAMILIES.filter((family) => family === 4 || forwardsIPv6);
  const blockers = families.filter(legacyDropsPods).map((family) => {
    const tool = `${IP[family]}tables-legacy`;
    return { chain: `chain FORWARD of ${tool}`, remedy: iptablesRemedy(tool) };
  });
  const seen = ["inet", ...families.map((family) => IP[family])];
  for (const chain of forwardChains()) {
    const { family, table, name } = chain;
    if (!seen.includes(family) || table.startsWith("podwire") || !(await dropsPods(chain))) continue;
    blockers.push({ chain: `chain ${name} of table ${family} ${table}`, remedy: remedyFor(chain) });
  }
  return blockers;
}

async function dropsPods({ family, table, name, dropsByPolicy }: ForwardChain): Promise<boolean> {
  // nft joins its arguments and parses them, so a name is passed on only if it is a plain word.
  if (![table, name].every((word) => /^[a-zA-Z_][\w.-]*$/.test(word))) return dropsByPolicy;
  const show = (...words: string[]): Promise<string> => nft(["--stateless", "list", ...words]).catch(() => "");
  const drops = dropsByPolicy || DROPS_ALL.test(await show("chain", family, table, name));
  return drops && !(await show("table", family, table)).includes(`"${LINK_PREFIX}*"`);
}

function remedyFor({ family, table, name }: ForwardChain): string {
  if (table === "firewalld") {
    return `run firewall-cmd --permanent --zone=trusted --add-interface=${LINK_PREFIX}+, add the pools with --add-source, and reload`;
  }
  if (table === "filter" && name === "FORWARD" && family !== "inet") return iptablesRemedy(`${family}tables`);
  return `add the rules iifname "${LINK_PREFIX}*" accept and oifname "${LINK_PREFIX}*" accept to it`;
}

function iptablesRemedy(tool: string): string {
  const rule = (side: string): string => `${tool} -I FORWARD -${side} ${LINK_PREFIX}+ -j ACCEPT`;
  return `run ${rule("i")} and ${rule("o")}`;
}
