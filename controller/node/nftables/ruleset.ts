// The ruleset of this process's namespace, over one socket that stays open: it is asked several times a second.
import {
  type ForwardChain,
  isTableActive,
  listForwardChains,
  rulesetGeneration,
} from "@podwire/shared/netlink/nftables";
import { NETLINK_NETFILTER, Netlink } from "@podwire/shared/netlink/socket";

let opened: Netlink | undefined;
const netfilter = (): Netlink => (opened ??= new Netlink(NETLINK_NETFILTER));

/** Without an answer it equals no other, so the table is checked. */
export const generation = (): number => rulesetGeneration(netfilter()) ?? Number.NaN;

export const isActive = (table: string): boolean => isTableActive(netfilter(), table);

export const forwardChains = (): ForwardChain[] => listForwardChains(netfilter());
