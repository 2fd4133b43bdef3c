// Other firewalls that drop pods' packets, or the tunnel's. Any table can drop a packet, and none can overrule that,
// so podwire names the chain and never changes it. packets.ts has the samples, and evaluate.ts judges them.

import type { Family } from "@podwire/shared/ip";
import { listLinks } from "@podwire/shared/netlink/link";
import { type Chain, HOOKS, listChains, NFPROTO, tableState } from "@podwire/shared/netlink/nftables";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { NET_SYSCTLS, readSysctl } from "@podwire/shared/system/sysctl";
import { FLANNEL_CHAINS } from "../../../../api/flannel.ts";
import { FAMILIES } from "../../../../api/pool.ts";
import { isMigrating } from "../../../../api/takeover.ts";
import type { Fault } from "../../../../api/warning.ts";
import { IP } from "../../../kernel/nftables/parts.ts";
import { generation, netfilter } from "../../../kernel/nftables/ruleset.ts";
import type { HostCheck } from "../../check.ts";
import { dropsForCertain, type Ruleset } from "./evaluate.ts";
import { legacyRuleset } from "./legacy.ts";
import { nftablesRuleset } from "./nftables.ts";
import { betweenOwnPods, type Interface, type Packet, packetsOf } from "./packets.ts";
import { type FirewallTool, remedyFor } from "./remedies.ts";

export interface ConflictingFirewall {
  /** Such as "chain FORWARD of table ip filter". */
  chain: string;
  hook: Packet["hook"];
  /** The tunnel's port, where its packets are what is dropped. */
  port?: number;
  tool: FirewallTool;
}

const NFT_FAMILIES = { inet: FAMILIES, ip: [4], ip6: [6] } as const;

export const checkFirewalls: HostCheck = async ({ settings: { vxlanPort }, state: read }) => {
  const faultsFor = (packets: Packet[], traffic = {}, leaving?: string): Fault[] =>
    findConflictingFirewalls(packets, leaving).map(({ chain, hook, port = vxlanPort, tool }) => ({
      problem: `${leaving ? "without flannel, " : ""}${chain} drops ${hook === "forward" ? "pods' packets" : "the tunnel's packets"}`,
      remedy: remedyFor(tool, hook, { ...traffic, port }),
    }));
  try {
    const state = await read();
    const { pooled, takeover } = state.datapath.localNode;
    return faultsFor(packetsOf(state), { pooled }, isMigrating(takeover) ? FLANNEL_CHAINS.filter : undefined);
  } catch (error) {
    // The firewall may be why the cluster cannot be read. Docker closes IPv6 too, which matters only if it is forwarded.
    const families: Family[] = readSysctl(NET_SYSCTLS, "ipv6/conf/all/forwarding") === "1" ? [4, 6] : [4];
    const faults = faultsFor(families.flatMap((family) => betweenOwnPods(family)));
    if (faults.length === 0) throw error;
    return faults;
  }
};

let last: { question: string; answer: ConflictingFirewall[] } | undefined;

/** The base chains that drop one of the packets for certain, or will once the chain `leaving` has gone. */
export function findConflictingFirewalls(packets: Packet[], leaving?: string): ConflictingFirewall[] {
  // The agent asks every few seconds, and kube-proxy may have 100,000 chains to list.
  const question = JSON.stringify([generation(), packets, leaving]);
  if (last?.question !== question) last = { question, answer: inNftables(withIndexes(packets), leaving) };
  return [...FAMILIES.flatMap((family) => inLegacy(family, packets, leaving)), ...last.answer];
}

function withIndexes(packets: Packet[]): Packet[] {
  const indexes = new Map(withNetlink(listLinks).map(({ name, index }) => [name, index]));
  const indexed = (link?: Interface): Interface | undefined => link && { ...link, index: indexes.get(link.name) };
  return packets.map((packet) => ({ ...packet, iif: indexed(packet.iif), oif: indexed(packet.oif) }));
}

const without = (leaving: string | undefined, ruleset: Ruleset): Ruleset => ({
  ...ruleset,
  rulesOf: (chain) => (chain === leaving ? [] : ruleset.rulesOf(chain)),
});

function inLegacy(family: Family, packets: Packet[], leaving?: string): ConflictingFirewall[] {
  const table = legacyRuleset(family);
  const dropped = packets.filter((packet) => {
    const chain = packet.family === family && packet.hook.toUpperCase();
    return table && chain && dropsForCertain(without(leaving, table), chain, table.dropsByPolicy(chain), packet);
  });
  const tool = `${IP[family]}tables-legacy` as const;
  return Array.from(
    Map.groupBy(dropped, ({ hook }) => hook),
    ([hook, [first]]) => ({ chain: `chain ${hook.toUpperCase()} of ${tool}`, hook, port: tunnelPortOf(first), tool }),
  );
}

function inNftables(packets: Packet[], leaving?: string): ConflictingFirewall[] {
  return (["inet", "ip", "ip6"] as const).flatMap((family) => {
    const own = packets.filter((packet) => NFT_FAMILIES[family].some((each) => each === packet.family));
    const isWanted = (chain: Chain): boolean => chain.hook?.type === "filter" || isUfws(chain);
    const chains = own.length > 0 ? listChains(netfilter(), NFPROTO[family], isWanted) : [];
    return chains.flatMap((chain) => {
      if (chain.table.startsWith("podwire") || tableState(netfilter(), chain) !== "active") return [];
      const ruleset = without(leaving, nftablesRuleset(chain));
      const dropped = own.find(
        (packet) =>
          HOOKS[packet.hook] === chain.hook?.number &&
          dropsForCertain(ruleset, chain.name, chain.dropsByPolicy, packet),
      );
      if (!dropped) return [];
      const tool = toolOf(family, chain, chains.some(isUfws));
      const name = `chain ${chain.name} of table ${family} ${chain.table}`;
      return { chain: name, hook: dropped.hook, port: tunnelPortOf(dropped), tool };
    });
  });
}

const tunnelPortOf = (packet?: Packet): number | undefined => (packet?.hook === "forward" ? undefined : packet?.port);

const isUfws = ({ table, name }: Chain): boolean => table === "filter" && /^ufw6?-user-forward$/.test(name);

function toolOf(family: keyof typeof NFT_FAMILIES, { table, name }: Chain, hasUfw: boolean): FirewallTool {
  if (table === "firewalld") return "firewalld";
  if (table !== "filter" || !["INPUT", "FORWARD", "OUTPUT"].includes(name) || family === "inet") return "nft";
  return hasUfw ? "ufw" : `${family}tables`;
}
