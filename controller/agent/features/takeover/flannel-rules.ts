// The firewall rules of flanneld, and those that its plugins made for each pod, in iptables or in nftables.

import { createHash } from "node:crypto";
import type { Family } from "@podwire/shared/ip";
import { type ListedRule, listTableRules, tableRef, tableState } from "@podwire/shared/netlink/nftables";
import { deleteTableRule } from "@podwire/shared/netlink/nftables-commands";
import { FLANNEL_CHAINS, FLANNEL_TABLES } from "../../../api/flannel.ts";
import { FAMILIES } from "../../../api/pool.ts";
import { countRules, deleteChains, type IptablesTable } from "../../kernel/iptables.ts";
import { IP } from "../../kernel/nftables/parts.ts";
import { removalOf } from "../../kernel/nftables/plan.ts";
import { netfilter, socketFor } from "../../kernel/nftables/ruleset.ts";

const HOST_PORTS = "CNI-HOSTPORT-DNAT";
const MAX_CHAIN_NAME = 28;
const MAX_LINK_NAME = 15;

const nat = (family: Family): IptablesTable => ({ family, name: "nat" });
const portmapTable = (family: Family): string => `${IP[family]} cni_hostport`;
const hasTable = (name: string): boolean => tableState(netfilter(), tableRef(name)) !== "missing";

/** How the reference plugins name what they make for a sandbox. */
function hashedName(prefix: string, length: number, network: string, containerId: string): string {
  return `${prefix}${createHash("sha512").update(`${network}${containerId}`).digest("hex")}`.slice(0, length);
}

/** The IFB device with which the bandwidth plugin shapes a pod's egress. */
export const shaperOf = (network: string, containerId: string): string =>
  hashedName("bwp", MAX_LINK_NAME, network, containerId);

const hostPortChain = (network: string, id: string): string => hashedName("CNI-DN-", MAX_CHAIN_NAME, network, id);

/** portmap's rules in nftables, each of which has its sandbox's id as its comment. */
function portmapRules(family: Family): ListedRule[] {
  const podChains = ["hostports", "hostip_hostports", "masquerading"];
  return listTableRules(netfilter(), tableRef(portmapTable(family)), (rule) =>
    podChains.includes(rule.chain) ? rule : undefined,
  );
}

const isOf = (containerId: string, { userdata }: ListedRule): boolean =>
  Buffer.from(userdata, "hex").includes(containerId);

export function hasHostPorts(network: string, containerId: string): boolean {
  return FAMILIES.some(
    (family) =>
      countRules(nat(family), hostPortChain(network, containerId)) > 0 ||
      portmapRules(family).some((rule) => isOf(containerId, rule)),
  );
}

/** Removes the sandboxes' hostPorts, and the masquerade that the bridge plugin sets up where flanneld does not. */
export async function removePodRules(network: string, containerIds: string[]): Promise<void> {
  const chains = containerIds.flatMap((id) => [
    hostPortChain(network, id),
    hashedName("CNI-", MAX_CHAIN_NAME, network, id),
  ]);
  for (const family of containerIds.length > 0 ? FAMILIES : []) {
    await deleteChains(nat(family), chains, [HOST_PORTS, "POSTROUTING"]);
    const rules = portmapRules(family).filter((rule) => containerIds.some((id) => isOf(id, rule)));
    if (rules.length > 0)
      await socketFor("takeover").commit(rules.map((rule) => deleteTableRule(portmapTable(family), rule)));
  }
}

export const hasMasquerade = (): boolean =>
  FAMILIES.some((family) => hasTable(FLANNEL_TABLES[family]) || countRules(nat(family), FLANNEL_CHAINS.nat) > 0);

/** Says whether there was any. In nftables the whole table goes, since an accept there overrules no other table. */
export async function removeMasquerade(): Promise<boolean> {
  const tables = Object.values(FLANNEL_TABLES).filter(hasTable);
  if (tables.length > 0) await socketFor("takeover").commit(tables.flatMap(removalOf));
  let found = tables.length > 0;
  for (const family of FAMILIES)
    if (await deleteChains(nat(family), [FLANNEL_CHAINS.nat], ["POSTROUTING"])) found = true;
  return found;
}

/** Removes flanneld's forward chain, and portmap's shared rules unless another network has a hostPort. */
export async function removeSharedRules(): Promise<void> {
  for (const family of FAMILIES) {
    await deleteChains({ family, name: "filter" }, [FLANNEL_CHAINS.filter], ["FORWARD"]);
    if (countRules(nat(family), HOST_PORTS) === 0) {
      const chains = [HOST_PORTS, "CNI-HOSTPORT-SETMARK", "CNI-HOSTPORT-MASQ"];
      await deleteChains(nat(family), chains, ["PREROUTING", "OUTPUT", "POSTROUTING"]);
    }
    if (hasTable(portmapTable(family)) && portmapRules(family).length === 0) {
      await socketFor("takeover").commit(removalOf(portmapTable(family)));
    }
  }
}
