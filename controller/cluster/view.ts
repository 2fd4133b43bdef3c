import type { Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import type { Subject } from "../daemon/events.ts";
import type { Logger } from "../daemon/log.ts";
import { type Block, rangeNamed, readBlock } from "../resources/block.ts";
import { readClaimant, readStatefulSet } from "../resources/claimant.ts";
import { BLOCKS, NAMESPACES, NODES, PODS, POOLS, SERVICE_CIDRS, STATEFUL_SETS } from "../resources/kinds.ts";
import { readNamespace } from "../resources/namespace.ts";
import { readNode } from "../resources/node.ts";
import { readPool } from "../resources/pool.ts";
import { readServiceRanges } from "../resources/service-range.ts";
import type { Mirror } from "../store/mirror.ts";
import { Mirrors } from "../store/mirrors.ts";
import type { Store, StoredObject } from "../store/port.ts";
import type { Cluster } from "./plan/cluster.ts";

/** How soon to look again at a view that gives no cluster: a mirror that is back with nothing new wakes nobody. */
export const UNSYNCED_MS = 500;

interface StoredBlock {
  block?: Block;
  /** The range of a block that cannot be read. */
  unreadable?: Prefix;
  /** What a rewrite must keep. */
  metadata: StoredObject["metadata"];
}

/** Everything that the controller follows. */
export class ClusterView extends Mirrors {
  readonly pools;
  readonly blocks: Mirror<StoredBlock>;
  readonly nodes;
  readonly #namespaces;
  readonly #claimants;
  readonly #statefulSets;
  readonly #serviceRanges;

  constructor(store: Store, log: Logger, onChange: () => void) {
    super(store, log, onChange);
    this.pools = this.add(POOLS, readPool);
    this.blocks = this.add(BLOCKS, (object) => keepBlock(object, log));
    this.nodes = this.add(NODES, readNode);
    this.#namespaces = this.add(NAMESPACES, readNamespace);
    this.#claimants = this.add(PODS, readClaimant);
    this.#statefulSets = this.add(STATEFUL_SETS, readStatefulSet);
    // Kubernetes has served these since 1.33.
    this.#serviceRanges = this.add(SERVICE_CIDRS, readServiceRanges, { optional: true });
  }

  /** Undefined until all that a plan needs has been listed. Before that, an object's absence means nothing. */
  get cluster(): Cluster | undefined {
    const needed = [this.pools, this.blocks, this.nodes, this.#namespaces, this.#statefulSets, this.#serviceRanges];
    // A quarantine and a node's release both count on news of the Nodes being recent.
    if (!needed.every(({ synced }) => synced) || this.nodes.problem) return undefined;
    const blocks = [...this.blocks.values()];
    return {
      pools: [...this.pools.values()],
      blocks: blocks.flatMap(({ block }) => block ?? []),
      unreadable: blocks.flatMap(({ unreadable }) => unreadable ?? []),
      nodes: this.nodes,
      namespaces: this.#namespaces,
      claimants: this.#claimants.synced ? this.#claimants : undefined,
      statefulSets: this.#statefulSets,
      serviceRanges: [...this.#serviceRanges.values()].flat(),
    };
  }

  /** A plan knows no block's uid, and `kubectl describe` finds Events by it. */
  identify(about: Subject): Subject {
    return about.kind === BLOCKS.kind ? { ...about, uid: this.blocks.get(about.name)?.metadata.uid } : about;
  }
}

function keepBlock(object: StoredObject, log: Logger): StoredBlock {
  const { name, uid, labels, annotations } = object.metadata;
  const metadata = { name, uid, labels, annotations };
  try {
    return { block: readBlock(object), metadata };
  } catch (error) {
    log.warn(`AddressBlock ${name} cannot be read, and its range stays out of use: ${messageOf(error)}`);
    return { unreadable: rangeNamed(name), metadata };
  }
}
