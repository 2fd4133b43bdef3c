import { BLOCKS, NAMESPACES, NODES, PODS, POOLS, STATEFUL_SETS } from "../../controller/api/index.ts";
import { plan } from "../../controller/manager/plan/plan.ts";
import { writesOf } from "../../controller/manager/sync/writes.ts";
import { StoreError } from "../../controller/store/index.ts";
import { View } from "./store.ts";
import { QUARANTINE_MS, type World } from "./world.ts";

/** A controller that believes it leads. It never hears an answer, so every reply counts as lost. */
export class Leader {
  readonly view: View;
  /** False for a while after a restart. */
  hasListedPods = true;
  /** The kind whose watch has gone silent. */
  deafTo: string | undefined;
  readonly #world: World;
  readonly #skewMs: number;

  constructor(world: World, skewMs: number) {
    this.#world = world;
    this.#skewMs = skewMs;
    this.view = new View(world.store);
  }

  /** Plans, and puts the writes on their way. */
  async reconcile(): Promise<void> {
    const { store, underWay, now, newId } = this.#world;
    const { of } = this.view;
    const cluster = {
      pools: of(POOLS).values(),
      blocks: of(BLOCKS).values(),
      unreadable: [],
      nodes: of(NODES),
      namespaces: of(NAMESPACES),
      claimingPods: this.hasListedPods ? of(PODS) : undefined,
      statefulSets: of(STATEFUL_SETS),
      serviceRanges: [],
    };
    const next = plan(cluster, { now: now + this.#skewMs, quarantineMs: QUARANTINE_MS, newLeaseId: newId });
    const delayed = ["create", "replace", "patch", "delete"].map((verb) => [
      verb,
      async (...request) => underWay.push(() => store[verb](...request)),
    ]);
    const wire = { get: store.get, ...Object.fromEntries(delayed) };
    for (const { name, send } of writesOf(next, { blocks: { get: of(BLOCKS).objectOf } })) {
      await send(wire, of(BLOCKS).objectOf(name)?.metadata.resourceVersion).catch((error) => {
        if (!(error instanceof StoreError)) throw error;
      });
    }
  }
}
