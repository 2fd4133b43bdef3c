// Pods whose status lists an address outside their node's blocks. Agents ignore such an address under policy, and the
// controller records the Event, since every agent would otherwise record its own.
import { Address } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { Block } from "../../api/block.ts";
import { PODS, type Warning, warning } from "../../api/index.ts";
import { isInside } from "../../api/pod-addresses.ts";
import { hasEnded } from "../../api/pod-old.ts";
import type { StoredObject } from "../../store/index.ts";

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

const podSchema = z.object({
  spec: z.object({ nodeName: z.string(), hostNetwork: z.optional(z.boolean()) }),
  status: z.object({ phase: z.optional(z.string()), podIPs: z.array(z.object({ ip: z.string() })) }),
});

/** Undefined for every other pod, so that the controller keeps none of those. */
export function readStray(object: StoredObject, blocksOf: BlocksOf): Stray | undefined {
  const { spec, status } = podSchema.safeParse(object).data ?? {};
  if (!spec || !status || spec.hostNetwork || hasEnded(status.phase)) return undefined;
  const blocks = blocksOf(spec.nodeName);
  const listed = status.podIPs.flatMap(({ ip }) => Address.tryParse(ip) ?? []);
  const addresses = listed.filter((address) => !isInside(blocks, address));
  const { namespace, name, uid } = object.metadata;
  return addresses.length > 0 ? { namespace, name, uid, node: spec.nodeName, addresses } : undefined;
}

/** About one pod of each node at most, so that no node can flood the cluster with Events. */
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
