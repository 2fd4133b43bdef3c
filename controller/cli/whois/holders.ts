// The pods that hold addresses, as the API server tells of them and as this node's store does.

import type { AllocationRecord } from "@podwire/cni";
import { Address, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { BlockIndex } from "../../api/block-index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { parsePod } from "../../api/pod.ts";
import { isInside } from "../../api/pod-addresses.ts";
import type { Query, Window } from "./query.ts";

/** One address of one pod or container. */
export interface Holder {
  address: Address;
  /** `namespace/name`. */
  pod?: string;
  uid?: string;
  node?: string;
  hostNetwork?: true;
  network?: string;
  interface?: string;
  ifname?: string;
  containerId?: string;
  since?: string;
  until?: string;
  reboot?: boolean;
}

const MIN_CONTAINER_ID = 12;

export function holdersOfPod(object: StoredObject): Holder[] {
  const { metadata, node, hostNetwork, hasEnded, addresses } = parsePod(object);
  const pod = { pod: keyOf(metadata), uid: metadata.uid, node, hostNetwork: hostNetwork || undefined };
  return hasEnded ? [] : addresses.map((address) => ({ address, ...pod }));
}

/**
 * Sorts what pods' statuses list into the addresses that count, as they do under policy, and the others. A hostNetwork
 * pod has its node's address, which is in no block.
 */
export function vetHolders(holders: Holder[], blocks: Block[]): { counted?: Holder[]; ignored?: Holder[] } {
  const blockIndex = new BlockIndex(blocks.filter((block) => !isOfNetwork(block)));
  const counts = ({ address, node = "", hostNetwork }: Holder): boolean =>
    hostNetwork
      ? blockIndex.overlapping(Prefix.of(address)).length === 0
      : isInside(blockIndex.routedTo(node), address);
  return Object.groupBy(holders, (holder) => (counts(holder) ? "counted" : "ignored"));
}

export function holdersOnNode({ key, addresses, details, network, until, reboot }: AllocationRecord): Holder[] {
  const { pod, ifname, containerId, since } = details;
  const owner = { pod: pod && keyOf(pod), uid: pod?.uid };
  const attachment = { network, interface: key, ifname, containerId, since, until, reboot };
  return addressesIn(addresses).map((address) => ({ address, ...owner, ...attachment }));
}

export function isAskedFor(query: Query, holder: Holder): boolean {
  if (query.type === "range") return !holder.hostNetwork && query.prefix.contains(holder.address);
  const { name, namespace } = query;
  if (namespace) return holder.pod === keyOf(query);
  const containerId = holder.containerId?.toLowerCase() ?? "";
  const isContainer = containerId === name || (name.length >= MIN_CONTAINER_ID && containerId.startsWith(name));
  return isContainer || holder.interface === name || holder.pod?.split("/")[1] === name;
}

/** Those who held an address at some time in the window, oldest first. */
export function heldDuring<T extends Holder>(holders: T[], { from, to }: Window): T[] {
  const endOf = ({ until }: Holder): number => (until ? Date.parse(until) : Number.MAX_SAFE_INTEGER);
  const lastEnd = new Map<string, number>();
  return holders
    .toSorted((a, b) => endOf(a) - endOf(b))
    .filter((holder) => {
      const place = `${holder.network} ${holder.address}`;
      // An allocation that was rebuilt from the kernel has lost its start, which was after its predecessor's end.
      const start = Date.parse(holder.since ?? "") || (lastEnd.get(place) ?? 0);
      lastEnd.set(place, endOf(holder));
      return start < to && endOf(holder) >= from;
    });
}

/** The node's record of a pod adds to the API server's. Where they name different pods, both are kept. */
export function mergeHolders(local: Holder[], remote: Holder[]): Holder[] {
  const identity = ({ address, pod }: Holder): string => `${address} ${pod}`;
  const unmatched = new Map(remote.map((holder) => [identity(holder), holder]));
  const merged = local.map((holder) => {
    const twin = unmatched.get(identity(holder));
    unmatched.delete(identity(holder));
    return { ...holder, node: holder.node ?? twin?.node, uid: holder.uid ?? twin?.uid };
  });
  return [...merged, ...unmatched.values()];
}

function addressesIn(texts: string[]): Address[] {
  return texts.flatMap((text) => Address.tryParse(text) ?? []);
}
