// Parses NetworkPolicy objects into rules.

import { hash } from "node:crypto";
import { parsedText } from "@podwire/shared/contracts/schemas";
import { AddressError, AddressSet, type Prefix, parseInterfaceAddress, type Range } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Kind, StoredObject } from "../object.ts";
import { parse } from "../parse.ts";
import { LAST_PORT, type PortName, type PortRange, protocolSchema } from "../ports.ts";
import { type Selector, selectorSchema } from "../selector.ts";

export const NETWORK_POLICIES: Kind = {
  apiVersion: "networking.k8s.io/v1",
  kind: "NetworkPolicy",
  plural: "networkpolicies",
};

export const DIRECTIONS = ["ingress", "egress"] as const;
export type Direction = (typeof DIRECTIONS)[number];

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

export interface Rule {
  /** A hash of the rule's content, so that equal rules share a key. */
  key: string;
  /** Whether it names no peer, and so admits all. */
  anyone: boolean;
  /** `namespaces` is a selector, or the name of one. */
  selectors: { namespaces: Selector | string; pods: Selector }[];
  /** What its ipBlocks hold, if it has any. */
  addresses?: AddressSet;
  /** Absent for every port of every protocol. */
  ports?: (PortRange | PortName)[];
}

const MAX_RULES = 1000;
const MAX_PORTS = 1000;
const MAX_PEERS = 10_000;

// Every object is strict, because a misspelt key that was ignored would widen its rule.
const list = <T extends z.ZodMiniType>(item: T, max: number) => z.nullish(z.array(item).check(z.maxLength(max)));
const selector = z.nullish(
  z
    .strictObject(selectorSchema.shape)
    .check(
      z.refine(
        ({ matchExpressions = [] }) =>
          matchExpressions.every(({ operator, values }) => operator.endsWith("In") === Boolean(values?.length)),
        "In and NotIn need values, and the other operators take none",
      ),
    ),
);
const number = z.int().check(z.gte(1), z.lte(LAST_PORT));
const cidr = parsedText(readCidr);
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
      ingress: ingress?.map(({ from, ports }) => ruleOf(namespace, from ?? [], ports ?? [])),
      egress: egress?.map(({ to, ports }) => ruleOf(namespace, to ?? [], ports ?? [])),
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

/** Whom a broken policy isolates, and in which directions: everything, as far as that cannot be read either. */
function salvage({ spec }: StoredObject): Pick<Policy, "podSelector" | "rules"> {
  const types = z.object({ policyTypes }).safeParse(spec).data?.policyTypes;
  return {
    podSelector: z.object({ podSelector: selector }).safeParse(spec).data?.podSelector ?? {},
    rules: Object.fromEntries((types?.length ? types : DIRECTIONS).map((direction) => [direction, []])),
  };
}

function ruleOf(namespace: string, peers: z.output<typeof peer>[], ports: z.output<typeof port>[]): Rule {
  const blocks = peers.flatMap(({ ipBlock }) => (ipBlock ? rangesOf(ipBlock) : []));
  const rule = {
    anyone: peers.length === 0,
    selectors: peers
      .filter(({ ipBlock }) => !ipBlock)
      .map((peer) => ({ namespaces: peer.namespaceSelector ?? namespace, pods: peer.podSelector ?? {} })),
    addresses: blocks.length > 0 ? AddressSet.of(blocks) : undefined,
    ports: ports.length > 0 ? ports.map(portOf) : undefined,
  };
  return { key: hash("sha256", JSON.stringify(rule), "base64"), ...rule };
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

/** Parses a CIDR that may have host bits set: Kubernetes has long taken 10.0.0.5/24 for 10.0.0.0/24. */
function readCidr(text: string): Prefix {
  const { address, prefix } = parseInterfaceAddress(text);
  if (address.isMapped) throw new AddressError(`write ${text} as an IPv4 range`);
  return prefix;
}
