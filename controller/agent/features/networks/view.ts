import * as z from "zod/mini";
import { readBlock } from "../../../api/block.ts";
import { BLOCKS, NETWORKS, PODS, POOLS } from "../../../api/index.ts";
import { readNetwork } from "../../../api/network.ts";
import { numberOfPool } from "../../../api/network-number.ts";
import { runtimeUid } from "../../../api/pod-old.ts";
import { readPool } from "../../../api/pool.ts";
import type { Labels } from "../../../api/selector.ts";
import { Informer } from "../../../runtime/informer.ts";
import { InformerGroup } from "../../../runtime/informer-group.ts";
import type { Logger } from "../../../runtime/log.ts";
import type { Store, StoredObject } from "../../../store/index.ts";

export interface LabelledPod {
  namespace: string;
  name: string;
  uid?: string;
  labels: Labels;
}

const pooled = z.object({ pool: z.string() });

/** The Networks, and the pools and blocks that the default network's view drops. */
export class NetworkView extends InformerGroup {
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
    this.pods = new Informer(store, PODS, { fields: { "spec.nodeName": nodeName }, read: readPod, log, onChange });
  }
}

function readPod({ metadata }: StoredObject): LabelledPod {
  const { namespace = "", name, labels = {} } = metadata;
  return { namespace, name, uid: runtimeUid(metadata), labels };
}
