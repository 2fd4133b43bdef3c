import type { Address } from "@podwire/shared/ip";
import { keyOf } from "../object.ts";
import type { Pod } from "../pod.ts";
import { resolvePorts } from "../ports.ts";
import { matches } from "../selector.ts";
import type { ClusterRule } from "./cluster-policy.ts";
import { isolates, type NamespaceLabels, reaches, type Tiers } from "./match.ts";
import type { Policy } from "./network-policy.ts";
import type { Direction, Rule } from "./rule.ts";

export interface End {
  address: Address;
  pod?: Pod;
  /** Whether a block has the address for pods, be that pod known or not. */
  isForPods?: boolean;
}

/** The first packet of a connection. */
interface Packet {
  from: End;
  to: End;
  /** One that policies cannot name is allowed only by a rule with no ports. */
  protocol: string;
  port: number;
}

interface Judgement {
  allowed: boolean;
  /** The policies that isolate the pod. With none, all is allowed. */
  policies: Finding[];
}

export interface Finding {
  policy: string;
  problem?: string;
  /** For each of its rules, in order: it allows the packet, or names other peers, or other ports. */
  rules: ("allows" | "other-peers" | "other-ports")[];
}

/** Evaluates a packet against the source's policies (egress) or the destination's (ingress). */
export function judge(policies: Policy[], labelsOf: NamespaceLabels, packet: Packet, direction: Direction): Judgement {
  const [{ pod }, peer] = direction === "egress" ? [packet.from, packet.to] : [packet.to, packet.from];
  const findings = policies
    .filter((policy) => pod && isolates(policy, direction, pod))
    .map((policy): Finding => {
      const rules = policy.rules[direction]?.map((rule) => {
        if (!admitsPeer(rule, peer, labelsOf)) return "other-peers";
        return admitsPort(rule, packet) ? "allows" : "other-ports";
      });
      return { policy: keyOf(policy), problem: policy.problem, rules: rules ?? [] };
    });
  return {
    allowed: findings.length === 0 || findings.some(({ rules }) => rules.includes("allows")),
    policies: findings,
  };
}

/** What the NetworkPolicies make of a packet. "audit" is a denial that is not enforced. */
export type Middle = "allowed" | "denied" | "audit" | "not-isolated";

/**
 * Evaluates the tiers around the NetworkPolicies. `matched` has the first rule to match in each tier that is reached,
 * and `deciding` is the one of them that settles the packet.
 */
export function judgeTiers(
  tiers: Tiers,
  middle: Middle,
  labelsOf: NamespaceLabels,
  packet: Packet,
  direction: Direction,
): { matched: ClusterRule[]; deciding?: ClusterRule } {
  const peer = direction === "egress" ? packet.to : packet.from;
  const fits = (rule: Rule): boolean => admitsPeer(rule, peer, labelsOf) && admitsPort(rule, packet);
  const admin = tiers.Admin.find(fits);
  if (admin && admin.action !== "Pass") return { matched: [admin], deciding: admin };
  const baseline = middle === "audit" || middle === "not-isolated" ? tiers.Baseline.find(fits) : undefined;
  // What an audit finds is still worth telling where the baseline would accept it.
  const decides = baseline?.action === "Deny" || (baseline?.action === "Accept" && middle === "not-isolated");
  return { matched: [admin, baseline].filter((rule) => rule !== undefined), deciding: decides ? baseline : undefined };
}

function admitsPeer(rule: Rule, { address, pod, isForPods }: End, labelsOf: NamespaceLabels): boolean {
  if (rule.anyone || rule.addresses?.contains(address) || (rule.anyPod && (pod || isForPods))) return true;
  if (!pod) return false;
  const own = labelsOf(pod.namespace);
  return rule.selectors.some(
    ({ namespaces, pods }) => reaches(namespaces, pod.namespace, own) && matches(pods, pod.labels),
  );
}

function admitsPort({ ports }: Rule, { to, protocol, port }: Packet): boolean {
  if (!ports) return true;
  return resolvePorts(ports, to.pod?.ports).some(
    (range) => range.protocol === protocol && range.first <= port && port <= range.last,
  );
}
