// The addresses that the `nodes` peers of a ClusterNetworkPolicy stand for.

import { layOut } from "@podwire/shared/contracts/block-layout";
import { Address, AddressSet } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { BlockIndex } from "../block-index.ts";
import type { StoredObject } from "../object.ts";
import { parse } from "../parse.ts";
import { type Labels, matches } from "../selector.ts";
import type { ClusterRule } from "./cluster-policy.ts";
import { ruleOf } from "./rule.ts";

export interface NodePeer {
  name: string;
  labels: Labels;
  addresses: Address[];
}

const nodeSchema = z.object({
  status: z.nullish(z.object({ addresses: z.nullish(z.array(z.object({ address: z.string() }))) })),
});

export function readNodePeer(object: StoredObject): NodePeer {
  const { name, labels = {} } = object.metadata;
  const listed = parse(nodeSchema, object).status?.addresses ?? [];
  return { name, labels, addresses: listed.flatMap(({ address }) => Address.tryParse(address)?.withoutZone() ?? []) };
}

/** The rule with its nodes' addresses. A node answers at its blocks' gateways too, so they count. */
export function withNodes(rule: ClusterRule, nodes: NodePeer[], blockIndex: BlockIndex): ClusterRule {
  if (rule.nodes.length === 0) return rule;
  const found = nodes
    .filter(({ labels }) => rule.nodes.some((selector) => matches(selector, labels)))
    .flatMap(({ name, addresses }) => [
      ...addresses,
      ...(blockIndex.byNode.get(name) ?? []).flatMap(({ cidr }) => (cidr.isSingle ? [] : layOut(cidr).gateway)),
    ]);
  return { ...rule, ...ruleOf({ ...rule, addresses: AddressSet.of([...found, ...(rule.addresses?.ranges() ?? [])]) }) };
}
