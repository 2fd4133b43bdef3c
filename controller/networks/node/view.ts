import * as z from "zod/mini";
import type { Logger } from "../../daemon/log.ts";
import { readBlock } from "../../resources/block.ts";
import { BLOCKS, NETWORKS, PODS, POOLS } from "../../resources/kinds.ts";
import { runtimeUid } from "../../resources/pod.ts";
import { readPool } from "../../resources/pool.ts";
import type { Labels } from "../../resources/selector.ts";
import { Mirror } from "../../store/mirror.ts";
import { Mirrors } from "../../store/mirrors.ts";
import type { Store, StoredObject } from "../../store/port.ts";
import { readNetwork } from "../network.ts";
import { numberOfPool } from "../partition.ts";

export interface LabelledPod {
  namespace: string;
  name: string;
  uid?: string;
  labels: Labels;
}

const pooled = z.object({ pool: z.string() });

/** The Networks, and the pools and blocks that the default network's view drops. */
export class NetworkView extends Mirrors {
  readonly networks;
  readonly pools;
  readonly blocks;
  /** Not run with the others, because only a pod selector needs it. */
  readonly pods;

  constructor(store: Store, nodeName: string, log: Logger, onChange: () => void) {
    super(store, log, onChange);
    this.networks = this.add(NETWORKS, readNetwork, { optional: true });
    this.pools = this.add(POOLS, (object) => (numberOfPool(object.metadata.name) ? readPool(object) : undefined));
    this.blocks = this.add(BLOCKS, (object) =>
      numberOfPool(pooled.safeParse(object.spec).data?.pool) ? readBlock(object) : undefined,
    );
    this.pods = new Mirror(store, PODS, { fields: { "spec.nodeName": nodeName }, read: readPod, log, onChange });
  }
}

function readPod({ metadata }: StoredObject): LabelledPod {
  const { namespace = "", name, labels = {} } = metadata;
  return { namespace, name, uid: runtimeUid(metadata), labels };
}
