// From a packet that the kernel has judged to the pods and the rule behind that. The verdict is the kernel's own.

import type { Address, AddressSet, Prefix } from "@podwire/shared/ip";
import { keyOf } from "../../../../api/object.ts";
import type { Pod } from "../../../../api/pod.ts";
import type { Flow } from "../../../../api/policy/flow.ts";
import { type End, judge, judgeTiers } from "../../../../api/policy/judge.ts";
import type { NamespaceLabels } from "../../../../api/policy/match.ts";
import type { Direction } from "../../../../api/policy/rule.ts";
import type { Outcome } from "../compile/chains.ts";
import type { Subject } from "../compile/subjects.ts";

/** What the kernel's rules were compiled from. Both maps go by the text of an address. */
export interface Knowledge {
  subjects: Map<string, Subject>;
  owners: Map<string, Pod>;
  labelsOf: NamespaceLabels;
  podRanges: AddressSet;
}

export function knowledgeOf({ subjects, ...rest }: Omit<Knowledge, "subjects"> & { subjects: Subject[] }): Knowledge {
  const byAddress = subjects.flatMap((each) => each.link.addresses.map((ip) => [String(ip), each] as const));
  return { ...rest, subjects: new Map(byAddress) };
}

export interface FirstPacket {
  source: Address;
  destination: Address;
  protocol: number;
  port?: number;
}

export type Sighting = Omit<Flow, "time" | "since" | "count">;

const PROTOCOL_NAMES = new Map([
  [1, "ICMP"],
  [6, "TCP"],
  [17, "UDP"],
  [58, "ICMPv6"],
  [132, "SCTP"],
]);
const MAX_POLICIES = 8;

export const hasPorts = (protocol: number): boolean => protocol === 6 || protocol === 17 || protocol === 132;

/** With no `outcome`, as for a connection that began earlier, the verdict is that of the policies. */
export function describe(
  packet: FirstPacket,
  direction: Direction,
  outcome: Outcome | undefined,
  { subjects, owners, labelsOf, podRanges }: Knowledge,
  pooled: Prefix[],
): Sighting {
  const endAt = (address: Address): End => ({
    address,
    pod: owners.get(String(address)),
    isForPods: podRanges.contains(address),
  });
  const [from, to] = [endAt(packet.source), endAt(packet.destination)];
  const [own, peer] = direction === "egress" ? [from, to] : [to, from];
  const subject = subjects.get(String(own.address));
  const isolating = subject?.policies[direction];
  const protocol = PROTOCOL_NAMES.get(packet.protocol) ?? String(packet.protocol);
  const judged = { from, to, protocol, port: packet.port ?? 0 };
  const { policies } = judge(isolating ?? [], labelsOf, judged, direction);
  const allowing = policies.find(({ rules }) => rules.includes("allows"));
  const middle = !isolating ? "not-isolated" : allowing ? "allowed" : subject.isAudited ? "audit" : "denied";
  const tiers = subject?.stages?.[direction];
  const deciding = tiers && judgeTiers(tiers, middle, labelsOf, judged, direction).deciding;
  const byTiers = deciding && (deciding.action === "Deny" ? "denied" : "allowed");
  const byPolicies = byTiers ?? (middle === "not-isolated" ? "allowed" : middle);
  const verdict = outcome === "held" ? "denied" : (outcome ?? byPolicies);

  function partyOf({ address, pod }: End): Flow["from"] {
    // The plugin's record names a pod before the informer has it.
    const named = pod ?? subjects.get(String(address))?.link.owner;
    return { address: String(address), pod: named && keyOf(named), labels: pod?.labels };
  }
  const common = { verdict, direction, from: partyOf(from), to: partyOf(to), protocol, port: packet.port };
  if (outcome === "held" || !own.pod || (verdict === "allowed") !== (byPolicies === "allowed")) {
    return { ...common, reason: "pending", policies: [] };
  }
  if (deciding) {
    const { policy, ...place } = deciding.origin;
    return { ...common, reason: "rule", policies: [policy], ...place };
  }
  if (allowing) {
    const rule = `spec.${direction}[${allowing.rules.indexOf("allows")}]`;
    return { ...common, reason: "rule", policies: [allowing.policy], rule };
  }
  if (!isolating) return { ...common, reason: "not-isolated", policies: [] };
  const selectsPods = subject.profiles[direction]?.peerRules.length;
  const mayBePod = !peer.pod && selectsPods && pooled.some((range) => range.contains(peer.address));
  const names = policies.map(({ policy }) => policy).sort();
  return { ...common, reason: mayBePod ? "unknown-peer" : "no-rule", policies: names.slice(0, MAX_POLICIES) };
}
