import { type Address, AddressSet } from "@podwire/shared/ip";
import { findConnections } from "@podwire/shared/netlink/netfilter";
import { type Check, someOf } from "../check.ts";
import { leadingBytes } from "./masquerade.ts";
/**
 * Finds pod-to-pod connections that another program masquerades. It reads conntrack, which shows the SNAT however the
 * rule is written.
 */
export const checkSourceNat: Check = async ({ state }) => {
  const { localNode, ranges } = (await state()).datapath;
  const pooled = AddressSet.of(localNode.pooled);
  const masked = new Set<string>();
  for (const [family, own] of Map.groupBy(ranges, ({ cidr }) => cidr.family)) {
    const isOwn = (address: Address): boolean => own.some(({ cidr }) => cidr.contains(address));
    const hints = own.map(({ cidr }) => leadingBytes(cidr));
    const masqueraded = findConnections({ family, hints }, ({ original, reply }) => {
      const isPodToPod = isOwn(original.source) && pooled.contains(original.destination);
      // kube-proxy masquerades only what it has sent elsewhere.
      return isPodToPod && original.destination.equals(reply.source) && !original.source.equals(reply.destination);
    });
    for (const { original } of masqueraded) masked.add(`${original.source} to ${original.destination}`);
  }
  if (masked.size === 0) return [];
  return [
    {
      problem: `another program's rule masquerades connections between pods, which policies then cannot match: ${someOf([...masked])}`,
      remedy: `exempt ${someOf(localNode.pooled)} from it as a destination; iptables-save -t nat and nft list ruleset show it`,
    },
  ];
};
