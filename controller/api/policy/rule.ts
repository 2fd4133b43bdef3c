// What the rules of both kinds of policy have in common: the peers and the ports that they name.

import { hash } from "node:crypto";
import { parsedText } from "@podwire/shared/contracts/schemas";
import { AddressError, type AddressSet, type Prefix, parseInterfaceAddress } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { LAST_PORT, type PortName, type PortRange } from "../ports.ts";
import { type Selector, selectorSchema, selectsAll } from "../selector.ts";

export const DIRECTIONS = ["ingress", "egress"] as const;
export type Direction = (typeof DIRECTIONS)[number];

export interface PodSelection {
  /** A selector, or the name of one. */
  namespaces: Selector | string;
  pods: Selector;
}

export interface Rule {
  /** A hash of the fields below, so that equal rules share a key. */
  key: string;
  /** Whether it names no peer, and so matches all. */
  anyone: boolean;
  /** Whether it selects every pod. That needs no list of them: it matches each address that blocks have for pods. */
  anyPod: boolean;
  selectors: PodSelection[];
  /** What its ranges hold, if it has any. */
  addresses?: AddressSet;
  /** Absent for every port of every protocol. */
  ports?: (PortRange | PortName)[];
}

export const EVERY_POD: PodSelection = { namespaces: {}, pods: {} };

export function ruleOf({ anyone = false, selectors = [], addresses, ports, ...given }: Partial<Rule>): Rule {
  const anyPod =
    given.anyPod ||
    selectors.some(
      ({ namespaces, pods }) => typeof namespaces !== "string" && selectsAll(namespaces) && selectsAll(pods),
    );
  const rule = { anyone, anyPod, selectors: anyPod ? [] : selectors, addresses, ports };
  return { key: hash("sha256", JSON.stringify(rule), "base64"), ...rule };
}

// Every object in a rule is strict, because a misspelt key that was ignored would widen it.
export const strictSelector = z
  .strictObject(selectorSchema.shape)
  .check(
    z.refine(
      ({ matchExpressions = [] }) =>
        matchExpressions.every(({ operator, values }) => operator.endsWith("In") === Boolean(values?.length)),
      "In and NotIn need values, and the other operators take none",
    ),
  );

export const portNumber = z.int().check(z.gte(1), z.lte(LAST_PORT));

/** A CIDR that may have host bits set: Kubernetes has long taken 10.0.0.5/24 for 10.0.0.0/24. */
export const cidr = parsedText((text: string): Prefix => {
  const { address, prefix } = parseInterfaceAddress(text);
  if (address.isMapped) throw new AddressError(`write ${text} as an IPv4 range`);
  return prefix;
});
