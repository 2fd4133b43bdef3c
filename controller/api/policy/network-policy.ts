// Parses NetworkPolicy objects into rules.

import { AddressSet, type Range } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Kind, StoredObject } from "../object.ts";
import { parse } from "../parse.ts";
import { LAST_PORT, type PortName, type PortRange, protocolSchema } from "../ports.ts";
import type { Selector } from "../selector.ts";
import { cidr, DIRECTIONS, type Direction, portNumber as number, type Rule, ruleOf, strictSelector } from "./rule.ts";

export const NETWORK_POLICIES: Kind = {
  apiVersion: "networking.k8s.io/v1",
  kind: "NetworkPolicy",
  plural: "networkpolicies",
};

export interface Policy {
  namespace: string;
  name: string;
  uid?: string;
  podSelector: Selector;
  /** The rules by direction. The policy isolates its pods in each direction that is present. */
  rules: Partial<Record<Direction, Rule[]>>;
  /** Why it cannot be compiled. It then has no rule. */
  problem?: string;
}

/** A policy whose rules are still text. Most of a cluster's policies select no pod of a given node. */
export interface UnreadPolicy extends Omit<Policy, "rules" | "problem"> {
  /** Those in which it isolates its pods. */
  directions: Direction[];
  text: string;
}

const MAX_RULES = 1000;
const MAX_PORTS = 1000;
const MAX_PEERS = 10_000;

const list = <T extends z.ZodMiniType>(item: T, max: number) => z.nullish(z.array(item).check(z.maxLength(max)));
const selector = z.nullish(strictSelector);
const ipBlock = z.strictObject({ cidr, except: list(cidr, MAX_PEERS) });

const peer = z
  .strictObject({ podSelector: selector, namespaceSelector: selector, ipBlock: z.nullish(ipBlock) })
  .check(
    z.refine(
      ({ ipBlock, podSelector, namespaceSelector }) => !ipBlock === Boolean(podSelector ?? namespaceSelector),
      "give either an ipBlock or selectors",
    ),
  );

const port = z
  .strictObject({
    protocol: protocolSchema,
    port: z.nullish(
      z.union([number, z.string().check(z.regex(/[a-z]/, "a name needs a letter"))], "expected a number or a name"),
    ),
    endPort: z.nullish(number),
  })
  .check(
    z.refine(
      ({ port, endPort }) => !endPort || (typeof port === "number" && port <= endPort),
      "endPort needs a port number that is not above it",
    ),
  );

const peers = list(peer, MAX_PEERS);
const ports = list(port, MAX_PORTS);
const policyType = z.pipe(z.string().check(z.trim(), z.toLowerCase()), z.literal(DIRECTIONS));
const policyTypes = z.nullish(z.array(policyType));
const policySchema = z.object({
  spec: z.strictObject({
    podSelector: selector,
    policyTypes,
    ingress: list(z.strictObject({ from: peers, ports }), MAX_RULES),
    egress: list(z.strictObject({ to: peers, ports }), MAX_RULES),
  }),
});

/**
 * Parses a NetworkPolicy, and never throws. An invalid one fails closed: it isolates every pod that it might select.
 */
export function readPolicy(object: StoredObject): Policy {
  const { namespace = "default", name, uid } = object.metadata;
  try {
    const { podSelector, policyTypes, ingress, egress } = parse(policySchema, object).spec;
    const written = {
      ingress: ingress?.map(({ from, ports }) => readRule(namespace, from ?? [], ports ?? [])),
      egress: egress?.map(({ to, ports }) => readRule(namespace, to ?? [], ports ?? [])),
    };
    const implied: Direction[] = egress?.length ? ["ingress", "egress"] : ["ingress"];
    const rules: Policy["rules"] = {};
    for (const direction of policyTypes?.length ? policyTypes : implied) rules[direction] = written[direction] ?? [];
    return { namespace, name, uid, podSelector: podSelector ?? {}, rules };
  } catch (error) {
    const problem = typeof object.damaged === "string" ? object.damaged : messageOf(error);
    return { namespace, name, uid, ...salvage(object), problem };
  }
}

export function skimPolicy(object: StoredObject): UnreadPolicy {
  const { namespace = "default", name, uid } = object.metadata;
  const { spec, damaged } = object;
  // Kubernetes always fills in the types. Without them, the rules tell the directions.
  const { podSelector, rules } = typesIn(spec)?.length ? salvage(object) : readPolicy(object);
  const directions = DIRECTIONS.filter((direction) => rules[direction]);
  return { namespace, name, uid, podSelector, directions, text: JSON.stringify({ spec, damaged }) };
}

export const readSkimmed = ({ namespace, name, uid, text }: UnreadPolicy): Policy =>
  readPolicy({ ...JSON.parse(text), metadata: { namespace, name, uid } });

const typesSchema = z.object({ policyTypes });
const subjectSchema = z.object({ podSelector: selector });
const typesIn = (spec: unknown): Direction[] | null | undefined => typesSchema.safeParse(spec).data?.policyTypes;

/** Whom a broken policy isolates, and in which directions: everything, as far as that cannot be read either. */
function salvage({ spec }: StoredObject): Pick<Policy, "podSelector" | "rules"> {
  const types = typesIn(spec);
  return {
    podSelector: subjectSchema.safeParse(spec).data?.podSelector ?? {},
    rules: Object.fromEntries((types?.length ? types : DIRECTIONS).map((direction) => [direction, []])),
  };
}

function readRule(namespace: string, peers: z.output<typeof peer>[], ports: z.output<typeof port>[]): Rule {
  const blocks = peers.flatMap(({ ipBlock }) => (ipBlock ? rangesOf(ipBlock) : []));
  return ruleOf({
    anyone: peers.length === 0,
    selectors: peers
      .filter(({ ipBlock }) => !ipBlock)
      .map((peer) => ({ namespaces: peer.namespaceSelector ?? namespace, pods: peer.podSelector ?? {} })),
    addresses: blocks.length > 0 ? AddressSet.of(blocks) : undefined,
    ports: ports.length > 0 ? ports.map(portOf) : undefined,
  });
}

/** An ipBlock's ranges. An `except` narrows its own block, and denies nothing. */
function rangesOf({ cidr, except }: z.output<typeof ipBlock>): Range[] {
  return AddressSet.of([cidr])
    .subtract(AddressSet.of(except ?? []))
    .ranges();
}

function portOf({ protocol, port: given, endPort }: z.output<typeof port>): PortRange | PortName {
  if (typeof given === "string") return { protocol, name: given };
  return { protocol, first: given ?? 0, last: endPort ?? given ?? LAST_PORT };
}
