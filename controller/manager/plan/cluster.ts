import { randomBytes } from "node:crypto";
import type { Prefix } from "@podwire/shared/ip";
import type { Claimant, StatefulSet } from "../../api/address-claim.ts";
import type { Block } from "../../api/block.ts";
import type { Namespace } from "../../api/namespace.ts";
import type { Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";

/** By `name` or `namespace/name`. A Map is one, and so is a Informer. */
export interface Collection<T> {
  get(key: string): T | undefined;
  values(): Iterable<T>;
}

/** The cluster as one controller sees it. Each part may lag behind the store, and by a different amount. */
export interface Cluster {
  pools: Pool[];
  blocks: Block[];
  /** The ranges of blocks that exist and cannot be read. They are left alone, and never leased. */
  unreadable: Prefix[];
  /** By name, the ranges of pools that another plan looks after. No new range may overlap them. */
  otherPools?: Map<string, Prefix[]>;
  nodes: Collection<Node>;
  namespaces: Collection<Namespace>;
  /** Undefined until every pod has been listed, which in a large cluster is too long for nodes to wait. */
  claimants: Collection<Claimant> | undefined;
  statefulSets: Collection<StatefulSet>;
  serviceRanges: Prefix[];
}

/** What a plan needs that is not in the cluster. */
export interface PlanOptions {
  now: number;
  quarantineMs: number;
  newLeaseId(): string;
}

export function planOptions(quarantineMs: number): PlanOptions {
  return { now: Date.now(), quarantineMs, newLeaseId: () => randomBytes(8).toString("hex") };
}
