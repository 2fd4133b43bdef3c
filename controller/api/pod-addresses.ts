// Which addresses in a pod's status count. Its node writes the status, and could list any, so an address counts only
// inside a block of that node. The agent and the commands both take the rule from here.
import { layOut } from "@podwire/shared/contracts/block-layout";
import { Address, AddressSet, Range } from "@podwire/shared/ip";
import type { Block } from "./block.ts";
import type { BlockIndex } from "./block-index.ts";
import type { Pod } from "./pod.ts";

/** Whether the address is in one of `blocks`, those that are routed to the pod's node. */
export const isInside = (blocks: Block[], address: Address): boolean =>
  blocks.some(({ cidr }) => cidr.contains(address));

/** The addresses that nodes may give to pods. `blocks` are the default network's. */
export function podRangesOf(blocks: Block[]): AddressSet {
  const usable = blocks.filter(({ cidr, node }) => node !== undefined && (cidr.isSingle || cidr.size >= 4n));
  return AddressSet.of(usable.map(({ cidr }) => layOut(cidr)).map(({ first, last }) => Range.of(first, last)));
}

/** The pod with only the addresses that count. `blocks` are those that are routed to its node. */
export function withAddressesIn(blocks: Block[], pod: Pod): Pod {
  const counts = (text: string): boolean => isInside(blocks, Address.parse(text));
  return pod.addresses.every(counts) ? pod : { ...pod, addresses: pod.addresses.filter(counts) };
}

/** The pods, each with only the addresses that count. `blockIndex` holds the default network's blocks. */
export function* withLeasedAddresses(pods: Iterable<Pod>, blockIndex: BlockIndex): Iterable<Pod> {
  const routed = new Map<string, Block[]>();
  for (const pod of pods) {
    const blocks = routed.getOrInsertComputed(pod.node ?? "", (node) => blockIndex.routedTo(node));
    yield withAddressesIn(blocks, pod);
  }
}

/**
 * The pod behind each address, by the address's text. A status can be stale, so two pods may list one address. A
 * terminating pod then yields, and otherwise the address gets the rights of neither.
 */
export function ownersOf(pods: Iterable<Pod>): Map<string, Pod> {
  const owners = new Map<string, Pod>();
  const contested = new Set<string>();
  for (const pod of pods) {
    for (const key of pod.addresses) {
      const other = owners.get(key);
      if (!other || (other.terminating && !pod.terminating)) {
        owners.set(key, pod);
        contested.delete(key);
      } else if (other.terminating === pod.terminating) {
        contested.add(key);
      }
    }
  }
  for (const key of contested) owners.delete(key);
  return owners;
}
