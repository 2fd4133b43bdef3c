import type { Entries } from "@podwire/cni";
import type { Prefix } from "@podwire/shared/ip";
import type { BlockIndex } from "../../api/block-index.ts";
import { type LeaseReport, selects } from "../../api/membership.ts";
import type { Namespace } from "../../api/namespace.ts";
import type { Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";
import type { Ledger } from "./ledger.ts";

/** The node, as the holder of leases in one network. */
export interface Holder {
  name: string;
  /** The ranges that Kubernetes has assigned to it there. */
  podCidrs: Prefix[];
  /** What it last told the controller. */
  reported: LeaseReport | undefined;
  isSelectedBy(pool: Pool): boolean;
}

export function inDefaultNetwork(node: Node): Holder {
  return {
    name: node.name,
    podCidrs: node.podCidrs,
    reported: node.report,
    isSelectedBy: (pool) => selects(pool, node),
  };
}

/** The input to an agent's decisions about its leases. The cluster's part may lag; the node's is read under lock. */
export interface IpamInput {
  holder: Holder;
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

export type ClusterInput = Omit<IpamInput, "entries" | "ledger" | "now">;
