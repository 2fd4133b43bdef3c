import type { Logger } from "../daemon/log.ts";
import { ofDefaultNetwork } from "../networks/partition.ts";
import { readBlock } from "../resources/block.ts";
import { BLOCKS, NAMESPACES, NODES, POOLS } from "../resources/kinds.ts";
import { readNamespace } from "../resources/namespace.ts";
import { readNode } from "../resources/node.ts";
import { readPool } from "../resources/pool.ts";
import { Mirrors } from "../store/mirrors.ts";
import type { Store } from "../store/port.ts";

/** Everything that an agent follows. Of the Nodes that is its own alone, so kubelets' updates do not fan out. */
export class NodeView extends Mirrors {
  readonly nodes;
  readonly pools;
  readonly blocks;
  readonly namespaces;

  constructor(store: Store, nodeName: string, log: Logger, onChange: () => void) {
    super(store, log, onChange);
    this.nodes = this.add(NODES, readNode, { fields: { "metadata.name": nodeName } });
    this.pools = this.add(POOLS, ofDefaultNetwork(readPool));
    this.blocks = this.add(BLOCKS, ofDefaultNetwork(readBlock));
    this.namespaces = this.add(NAMESPACES, readNamespace);
  }
}
