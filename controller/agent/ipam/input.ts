import type { Entries } from "@podwire/cni";
import type { BlockIndex } from "../../api/block-index.ts";
import type { Namespace } from "../../api/namespace.ts";
import type { Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";
import type { Ledger } from "./ledger.ts";

/** All that an agent's decisions about its leases rest on. The cluster's part may lag; the node's is read under lock. */
export interface IpamInput {
  node: Node;
  pools: Pool[];
  blockIndex: BlockIndex;
  namespaces: Namespace[];
  /** False off Kubernetes, where a pod's namespace need not exist as an object. */
  everyNamespaceExists: boolean;
  entries: Entries;
  ledger: Ledger;
  settings: { cooldown: number; blockGrace: number };
  now: number;
}
