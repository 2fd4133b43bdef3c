// Pods whose status lists an address outside their node's blocks. Agents ignore such an address under policy, and the
// controller records the Event, since every agent would otherwise record its own.

import type { Address } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { PODS } from "../../api/index.ts";
import { isOnPodNetwork, type PodObject } from "../../api/pod.ts";
import { isInside } from "../../api/pod-addresses.ts";
import { type Warning, warning } from "../../api/warning.ts";

export const ADDRESS_IGNORED = "AddressIgnored";

/** A pod, with the addresses that were outside its node's blocks when it was read. */
export interface Stray {
  namespace?: string;
  name: string;
  uid?: string;
  node: string;
  addresses: Address[];
}

/** Gives a node's blocks of the default network. */
export type BlocksOf = (node: string) => Block[];

/** The pod as a stray. Undefined if it is none, so the controller does not cache it. */
export function strayOf(pod: PodObject, blocksOf: BlocksOf): Stray | undefined {
  const { metadata, node } = pod;
  if (!node || !isOnPodNetwork(pod)) return undefined;
  const addresses = pod.addresses.filter((address) => !isInside(blocksOf(node), address));
  const { namespace, name, uid } = metadata;
  return addresses.length > 0 ? { namespace, name, uid, node, addresses } : undefined;
}

/** Warns about one pod of each node at most, so that no node can flood the cluster with Events. */
export function strayWarnings(strays: Iterable<Stray>, blocksOf: BlocksOf): Warning[] {
  const byNode = new Map<string, Warning>();
  for (const pod of strays) {
    if (byNode.has(pod.node)) continue;
    const address = pod.addresses.find((listed) => !isInside(blocksOf(pod.node), listed));
    if (!address) continue;
    const what = `its status lists ${address}, which is in no block of its node ${pod.node}`;
    const fix = "restart the pod, and if that does not help, check the node";
    const message = `${what}, so NetworkPolicy does not take that address for this pod; ${fix}`;
    byNode.set(pod.node, warning(PODS, pod, ADDRESS_IGNORED, message));
  }
  return [...byNode.values()];
}
