import { readBlock } from "../../api/block.ts";
import { BLOCKS, NAMESPACES, NODES, POOLS } from "../../api/index.ts";
import { readNamespace } from "../../api/namespace.ts";
import { ofDefaultNetwork } from "../../api/network-number.ts";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import { InformerGroup } from "../../runtime/informer-group.ts";
import type { Logger } from "../../runtime/log.ts";
import type { Store } from "../../store/index.ts";

/** Everything that an agent follows. Of the Nodes that is its own alone, so kubelets' updates do not fan out. */
export class NodeView extends InformerGroup {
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
