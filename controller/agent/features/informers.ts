import { type Block, readBlock } from "../../api/block.ts";
import { BLOCKS, NAMESPACES, NODES, PODS, POOLS } from "../../api/index.ts";
import { readNamespace } from "../../api/namespace.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { readNode } from "../../api/node.ts";
import { type Pod, readPod } from "../../api/pod.ts";
import { type Pool, readPool } from "../../api/pool.ts";
import { Informer } from "../../runtime/informer.ts";
import { InformerGroup } from "../../runtime/informer-group.ts";
import type { Logger } from "../../runtime/log.ts";
import { OnDemand } from "../../runtime/on-demand.ts";
import { Selection } from "../../runtime/selection.ts";
import type { Store } from "../../store/index.ts";
/** The shared informers, one for each kind, which all features use. */
export class AgentInformers extends InformerGroup {
  /** The agent's own Node alone, so that kubelets' updates do not fan out. */
  readonly nodes;
  /** The pools and blocks of every network, not only the default one. */
  readonly pools;
  readonly blocks;
  readonly namespaces;
  /** The pods of this node, watched only while a feature needs them. */
  readonly localPods: OnDemand<Pod>;

  constructor(store: Store, nodeName: string, log: Logger) {
    super(store, log);
    this.nodes = this.add(NODES, readNode, { fields: { "metadata.name": nodeName } });
    this.pools = this.add(POOLS, readPool);
    this.blocks = this.add(BLOCKS, readBlock);
    this.namespaces = this.add(NAMESPACES, readNamespace);
    const fields = { "spec.nodeName": nodeName };
    this.localPods = new OnDemand(() => new Informer(store, PODS, { fields, read: readPod, log }));
  }
}

/** An informer's pools or blocks of the default network. */
export function selectDefaultNetwork<T extends Pool | Block>(
  informer: Informer<T>,
  onChange: () => void,
): Selection<T> {
  return new Selection(informer, (value) => !isOfNetwork(value), onChange);
}
