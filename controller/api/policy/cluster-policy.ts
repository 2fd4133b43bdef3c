// Parses ClusterNetworkPolicy objects into ordered rules.

import { AddressSet } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Kind, StoredObject } from "../object.ts";
import { parse } from "../parse.ts";
import { LAST_PORT, type PortName, type PortRange, PROTOCOLS } from "../ports.ts";
import { NOTHING, type Selector } from "../selector.ts";
import { type Warning, warning } from "../warning.ts";
import {
  cidr,
  DIRECTIONS,
  type Direction,
  type PodSelection,
  portNumber,
  type Rule,
  ruleOf,
  strictSelector,
} from "./rule.ts";

const GROUP = "policy.networking.k8s.io";

/** The versions that podwire knows, the best first. Their fields are the same. */
export const CLUSTER_POLICY_VERSIONS = ["v1beta1", "v1alpha2"];
export const CLUSTER_POLICY_CRD = `clusternetworkpolicies.${GROUP}`;

export const clusterPoliciesAt = (version: string): Kind => ({
  apiVersion: `${GROUP}/${version}`,
  kind: "ClusterNetworkPolicy",
  plural: "clusternetworkpolicies",
});

export const TIERS = ["Admin", "Baseline"] as const;
export type Tier = (typeof TIERS)[number];

const ACTIONS = ["Accept", "Deny", "Pass"] as const;
export type Action = (typeof ACTIONS)[number];

export interface ClusterPolicy {
  apiVersion: string;
  name: string;
  uid?: string;
  tier: Tier;
  priority: number;
  subject: PodSelection;
  rules: Record<Direction, ClusterRule[]>;
  /** What cannot be enforced as it is written, and what is done instead. */
  problems: string[];
}

export interface ClusterRule extends Rule {
  action: Action;
  /** Selectors of Nodes. `withNodes` turns them into addresses. */
  nodes: Selector[];
  origin: Origin;
}

/** Where a rule is written. */
export interface Origin {
  tier: Tier;
  policy: string;
  /** Such as "spec.ingress[0]". */
  rule: string;
  ruleName?: string;
}

/** The API allows 25 of most things. This leaves room for it to allow more. */
const MAX_ITEMS = 100;
const MAX_NAME = 100;

const some = <T extends z.ZodMiniType>(item: T) => z.array(item).check(z.minLength(1), z.maxLength(MAX_ITEMS));
/** The API server removes a field that its CRD lacks, which leaves none. */
const oneOf = <Shape extends z.core.$ZodLooseShape>(shape: Shape) =>
  z
    .partial(z.strictObject(shape))
    .check(
      z.refine((value) => Object.keys(value).length === 1, `give exactly one of ${Object.keys(shape).join(", ")}`),
    );

const podsShape = {
  namespaces: strictSelector,
  pods: z.strictObject({ namespaceSelector: z.optional(strictSelector), podSelector: strictSelector }),
};
const subject = oneOf(podsShape);
const peer = oneOf({
  ...podsShape,
  nodes: strictSelector,
  networks: some(cidr),
  domainNames: z.custom(() => false, "podwire does not support domain names"),
});
const range = z
  .strictObject({ start: portNumber, end: portNumber })
  .check(z.refine(({ start, end }) => start <= end, "the range ends before it starts"));
const destination = z.strictObject({ destinationPort: z.optional(oneOf({ number: portNumber, range })) });
const protocol = oneOf({ tcp: destination, udp: destination, sctp: destination, destinationNamedPort: z.string() });
const common = { name: z.optional(z.string()), action: z.literal(ACTIONS), protocols: z.optional(some(protocol)) };
const RULES = {
  ingress: z.strictObject({ ...common, from: some(peer) }),
  egress: z.strictObject({ ...common, to: some(peer) }),
};
const rules = z.nullish(z.array(z.unknown()).check(z.maxLength(MAX_ITEMS)));
const policySchema = z.object({
  spec: z.object({ tier: z.literal(TIERS), priority: z.int(), subject, ingress: rules, egress: rules }),
});
const heading = z.object({ name: z.optional(z.string()), action: z.optional(z.unknown()) });

/**
 * Parses a ClusterNetworkPolicy, and never throws. A rule that cannot be enforced fails closed, as the API says. A
 * policy whose subject or place is unknown has no effect, since failing closed would cut off every pod.
 */
export function readClusterPolicy(object: StoredObject): ClusterPolicy {
  const { name, uid } = object.metadata;
  const identity = { apiVersion: String(object.apiVersion), name, uid };
  try {
    const { spec } = parse(policySchema, object);
    const { tier, priority } = spec;
    const problems: string[] = [];
    const [ingress = [], egress = []] = DIRECTIONS.map((direction) =>
      spec[direction]?.map((written, index) =>
        readRule(written, direction, { tier, policy: name, rule: `spec.${direction}[${index}]` }, problems),
      ),
    );
    return {
      ...identity,
      tier,
      priority,
      subject: selectionsOf(spec.subject)[0] ?? NO_POD,
      rules: { ingress, egress },
      problems,
    };
  } catch (error) {
    const problems = [`it has no effect: ${typeof object.damaged === "string" ? object.damaged : messageOf(error)}`];
    return { ...identity, tier: "Admin", priority: 0, subject: NO_POD, rules: { ingress: [], egress: [] }, problems };
  }
}

const NO_POD: PodSelection = { namespaces: NOTHING, pods: NOTHING };

function readRule(written: unknown, direction: Direction, place: Origin, problems: string[]): ClusterRule {
  const { name, action } = heading.safeParse(written).data ?? {};
  const origin = { ...place, ruleName: name?.slice(0, MAX_NAME) || undefined };
  try {
    const rule = direction === "ingress" ? parse(RULES.ingress, written) : parse(RULES.egress, written);
    const peers = "from" in rule ? rule.from : rule.to;
    const networks = peers.flatMap(({ networks = [] }) => networks);
    const matching = ruleOf({
      selectors: peers.flatMap(selectionsOf),
      addresses: networks.length > 0 ? AddressSet.of(networks) : undefined,
      ports: rule.protocols?.flatMap(portsOf),
    });
    return { ...matching, action: rule.action, nodes: peers.flatMap(({ nodes }) => nodes ?? []), origin };
  } catch (error) {
    const accepts = action === "Accept";
    problems.push(`${place.rule} ${accepts ? "matches nothing" : "denies everything"}: ${messageOf(error)}`);
    return { ...ruleOf({ anyone: !accepts }), action: accepts ? "Accept" : "Deny", nodes: [], origin };
  }
}

function selectionsOf({ namespaces, pods }: z.output<typeof subject>): PodSelection[] {
  if (pods) return [{ namespaces: pods.namespaceSelector ?? {}, pods: pods.podSelector }];
  return namespaces ? [{ namespaces, pods: {} }] : [];
}

function portsOf({ destinationNamedPort: name, tcp, udp, sctp }: z.output<typeof protocol>): (PortRange | PortName)[] {
  if (name !== undefined) return PROTOCOLS.map((protocol) => ({ protocol, name }));
  const { number, range } = (tcp ?? udp ?? sctp)?.destinationPort ?? {};
  const protocol = tcp ? "TCP" : udp ? "UDP" : "SCTP";
  return [{ protocol, first: number ?? range?.start ?? 0, last: number ?? range?.end ?? LAST_PORT }];
}

/** The order of evaluation. The API leaves ties open, and names settle them alike on every node. */
export function byPrecedence(a: ClusterPolicy, b: ClusterPolicy): number {
  return TIERS.indexOf(a.tier) - TIERS.indexOf(b.tier) || a.priority - b.priority || (a.name < b.name ? -1 : 1);
}

export function warningsOn(policy: ClusterPolicy): Warning[] {
  const kind = { ...clusterPoliciesAt(""), apiVersion: policy.apiVersion };
  return policy.problems.map((problem) => warning(kind, policy, "InvalidPolicy", `${problem}; correct the policy`));
}
