// A node knows other nodes' pods only where a policy selects by them. This names the rest, from the cluster.

import { Address, AddressSet } from "@podwire/shared/ip";
import { type Block, gatewaysOf, readBlock } from "../../api/block.ts";
import { BlockIndex } from "../../api/block-index.ts";
import { BLOCKS, PODS } from "../../api/index.ts";
import { ofDefaultNetwork } from "../../api/network-number.ts";
import { keyOf, type StoredObject } from "../../api/object.ts";
import { type Pod, readPod } from "../../api/pod.ts";
import { ownersOf, withLeasedAddresses } from "../../api/pod-addresses.ts";
import type { Flow } from "../../api/policy/flow.ts";
import { ifPermitted, type List } from "../cluster/listing.ts";

/** How often, at most, a stream lists the cluster again for an address that it does not know. */
const RELIST_MS = 10_000;
/** Pods are listed node by node up to this many nodes, and otherwise all at once. */
const MAX_NODES = 10;
/** Allows for the difference between a node's clock and the API server's. */
const SKEW_MS = 2000;

type DatedPod = Pod & { created: number };

export class PodNames {
  readonly #list: List;
  #blocks: Block[] = [];
  #forPods = AddressSet.of([]);
  #owners = new Map<string, Pod & { created?: number }>();
  #listedAt = Number.NEGATIVE_INFINITY;

  constructor(list: List) {
    this.#list = list;
  }

  /** Whether the address is one that a node gives to its pods. */
  readonly isForPods = (text: string): boolean => {
    const address = Address.tryParse(text);
    return address !== undefined && this.#forPods.contains(address);
  };

  async add<T extends Flow>(flows: T[]): Promise<T[]> {
    const unnamed = flows.flatMap(({ from, to }) =>
      [from, to].flatMap(({ address, labels }) => (labels ? [] : address)),
    );
    if (unnamed.length > 0 && performance.now() - this.#listedAt > RELIST_MS) await this.#relist(unnamed);
    return flows.map((flow) => ({ ...flow, from: this.#named(flow.from, flow), to: this.#named(flow.to, flow) }));
  }

  /** A pod that is younger than the flow only has the address now. */
  #named(party: Flow["from"], { since }: Flow): Flow["from"] {
    const pod = party.labels ? undefined : this.#owners.get(party.address);
    if (!pod || (pod.created ?? 0) > Date.parse(since) + SKEW_MS || (party.pod ?? keyOf(pod)) !== keyOf(pod))
      return party;
    return { ...party, pod: keyOf(pod), labels: pod.labels };
  }

  async #relist(texts: string[]): Promise<void> {
    this.#listedAt = performance.now();
    this.#blocks = (await ifPermitted(this.#list(BLOCKS, ofDefaultNetwork(readBlock))))?.items ?? [];
    const gateways = this.#blocks.flatMap((block) => gatewaysOf([block]));
    this.#forPods = AddressSet.of(this.#blocks.map(({ cidr }) => cidr)).subtract(AddressSet.of(gateways));
    const wanted = AddressSet.of([...new Set(texts)].flatMap((text) => Address.tryParse(text) ?? []));
    const nodes = [...new Set(this.#blocks.flatMap(({ cidr, node }) => (node && wanted.overlaps(cidr) ? node : [])))];
    const selectors = nodes.length > MAX_NODES ? [{}] : nodes.map((node) => ({ "spec.nodeName": node }));
    const lists = await Promise.all(selectors.map((fields) => ifPermitted(this.#list(PODS, readDatedPod, fields))));
    const pods = lists.flatMap((listing) => listing?.items ?? []);
    this.#owners = ownersOf(withLeasedAddresses(pods, new BlockIndex(this.#blocks)));
  }
}

function readDatedPod(object: StoredObject): DatedPod | undefined {
  const pod = readPod(object);
  return pod && { ...pod, created: Date.parse(object.metadata.creationTimestamp ?? "") || 0 };
}
