import type { Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { type Block, rangeNamed, readBlock } from "../../api/block.ts";
import { type ClaimingPod, claimingPodOf, readStatefulSet } from "../../api/claiming-pod.ts";
import { BLOCKS, NAMESPACES, NODES, PODS, POOLS, SERVICE_CIDRS, STATEFUL_SETS } from "../../api/index.ts";
import { readNamespace } from "../../api/namespace.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { isFlannels, readNode } from "../../api/node.ts";
import type { StoredObject } from "../../api/object.ts";
import { type PodObject, parsePod } from "../../api/pod.ts";
import { readPool } from "../../api/pool.ts";
import { readServiceRanges } from "../../api/service-range.ts";
import type { Subject, Warning } from "../../api/warning.ts";
import { Informer } from "../../runtime/informer.ts";
import { InformerGroup } from "../../runtime/informer-group.ts";
import type { Logger } from "../../runtime/log.ts";
import type { Store } from "../../store/index.ts";
import type { Cluster, Collection } from "../plan/cluster.ts";
import { type BlocksOf, type Stray, strayOf, strayWarnings } from "../plan/strays.ts";
import { PendingPods } from "./pending-pods.ts";

interface StoredBlock {
  block?: Block;
  /** The range of a block that cannot be read. */
  unreadable?: Prefix;
  /** What a rewrite must keep. */
  metadata: StoredObject["metadata"];
}

/** A pod that the controller has a reason to keep. */
interface KeptPod {
  claimingPod?: ClaimingPod;
  stray?: Stray;
}

/** Everything that the controller watches. */
export class ManagerInformers extends InformerGroup {
  readonly pools;
  readonly blocks: Informer<StoredBlock>;
  readonly nodes;
  readonly #namespaces;
  readonly #pods: Informer<KeptPod>;
  readonly #pendingPods: PendingPods;
  readonly #statefulSets;
  readonly #serviceRanges;
  readonly #blocksListed = Promise.withResolvers<void>();
  /** An index of blocks by node, invalidated at each change and rebuilt lazily. */
  #blocksByNode: Map<string | undefined, Block[]> | undefined;

  constructor(store: Store, log: Logger, onChange: () => void) {
    super(store, log, () => {
      this.#blocksByNode = undefined;
      if (this.blocks.synced) this.#blocksListed.resolve();
      onChange();
    });
    this.pools = this.add(POOLS, readPool);
    this.blocks = this.add(BLOCKS, (object) => keepBlock(object, log));
    this.nodes = this.add(NODES, readNode);
    this.#namespaces = this.add(NAMESPACES, readNamespace);
    this.#pods = new Informer(store, PODS, {
      read: (object) => keepPod(parsePod(object), this.#blocksOf),
      onChange,
      log,
    });
    this.#pendingPods = new PendingPods(store, log, onChange);
    this.#statefulSets = this.add(STATEFUL_SETS, readStatefulSet);
    // Optional, because Kubernetes serves ServiceCIDRs only since 1.33.
    this.#serviceRanges = this.add(SERVICE_CIDRS, readServiceRanges, { optional: true });
  }

  /** Runs the informers. The pods' starts once blocks have synced, or every pod would seem a stray and be cached. */
  override async run(signal: AbortSignal): Promise<void> {
    const others = super.run(signal);
    await Promise.race([others, this.#blocksListed.promise]);
    await Promise.all([others, this.#pods.run(signal), this.#pendingPods.run(this.#pods, signal)]);
  }

  override get problem(): string | undefined {
    return super.problem ?? this.#pods.problem;
  }

  /** Warnings about pods that list an address outside their node's blocks. */
  get strayWarnings(): Warning[] {
    const strays = [...this.#pods.values()].flatMap(({ stray }) => stray ?? []);
    // flannel's pods need no block, and run before their node has one.
    const isFlannelsPod = ({ node: name }: Stray): boolean => {
      const node = this.nodes.get(name);
      return node !== undefined && isFlannels(node);
    };
    return strayWarnings(
      strays.filter((stray) => !isFlannelsPod(stray)),
      this.#blocksOf,
    );
  }

  /**
   * A snapshot of the caches. Undefined until all that a plan needs has synced. Before that, an object's absence means
   * nothing.
   */
  get cluster(): Cluster | undefined {
    const needed = [this.pools, this.blocks, this.nodes, this.#namespaces, this.#statefulSets, this.#serviceRanges];
    // A quarantine and a node's release both need a live watch of Nodes.
    if (!needed.every(({ synced }) => synced) || this.nodes.problem) return undefined;
    const blocks = [...this.blocks.values()];
    return {
      pools: [...this.pools.values()],
      blocks: blocks.flatMap(({ block }) => block ?? []),
      unreadable: blocks.flatMap(({ unreadable }) => unreadable ?? []),
      nodes: this.nodes,
      namespaces: this.#namespaces,
      ...(this.#pods.synced
        ? { claimingPods: this.#pendingPods.over(claimingPodsOf(this.#pods)) }
        : { claimingPods: undefined, pendingPods: this.#pendingPods.over(undefined) }),
      statefulSets: this.#statefulSets,
      serviceRanges: [...this.#serviceRanges.values()].flat(),
    };
  }

  /** Adds a block's uid to an Event's subject. A plan does not know it, and `kubectl describe` finds Events by it. */
  identify(about: Subject): Subject {
    return about.kind === BLOCKS.kind ? { ...about, uid: this.blocks.get(about.name)?.metadata.uid } : about;
  }

  readonly #blocksOf: BlocksOf = (name) => {
    this.#blocksByNode ??= Map.groupBy(
      [...this.blocks.values()].flatMap(({ block }) => (block && !isOfNetwork(block) ? block : [])),
      ({ node }) => node,
    );
    return this.#blocksByNode.get(name) ?? [];
  };
}

function keepPod(pod: PodObject, blocksOf: BlocksOf): KeptPod | undefined {
  const [claimingPod, stray] = [claimingPodOf(pod), strayOf(pod, blocksOf)];
  return claimingPod || stray ? { claimingPod, stray } : undefined;
}

function claimingPodsOf(pods: Informer<KeptPod>): Collection<ClaimingPod> {
  return {
    get: (key) => pods.get(key)?.claimingPod,
    values: () => [...pods.values()].flatMap(({ claimingPod }) => claimingPod ?? []),
  };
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
