import type { Entries } from "@podwire/cni";
import type { Namespace } from "../../resources/namespace.ts";
import type { Node } from "../../resources/node.ts";
import type { Pool } from "../../resources/pool.ts";
import type { Census } from "../census.ts";
import type { Ledger } from "./ledger.ts";

/** All that an agent's decisions about its leases rest on. The cluster's part may lag; the node's is read under lock. */
export interface Situation {
  node: Node;
  pools: Pool[];
  census: Census;
  namespaces: Namespace[];
  /** False off Kubernetes, where a pod's namespace need not exist as an object. */
  everyNamespaceExists: boolean;
  entries: Entries;
  ledger: Ledger;
  settings: { cooldown: number; blockGrace: number };
  now: number;
}
