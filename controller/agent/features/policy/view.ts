import type { Block } from "../../../api/block.ts";
import { BlockIndex } from "../../../api/block-index.ts";
import { NAMESPACES, PODS } from "../../../api/index.ts";
import { type Pod, readPod } from "../../../api/pod.ts";
import { readNamespaceLabels } from "../../../api/policy/match.ts";
import type { Labels } from "../../../api/selector.ts";
import type { Informer } from "../../../runtime/informer.ts";
import { InformerGroup } from "../../../runtime/informer-group.ts";
import type { Logger } from "../../../runtime/log.ts";
import type { Store } from "../../../store/index.ts";

/** The pods of this node. */
export class LocalView extends InformerGroup {
  readonly pods: Informer<Pod>;

  constructor(store: Store, log: Logger, onChange: () => void, node: string) {
    super(store, log, onChange);
    this.pods = this.add(PODS, readPod, { fields: { "spec.nodeName": node } });
  }
}

/** What selectors of peers are matched against: the other nodes' pods, their blocks, and the namespaces. */
export class PeerView extends InformerGroup {
  readonly pods: Informer<Pod>;
  readonly namespaces: Informer<Labels>;
  /** Not the agent's, which must stay as it is while the agent reconciles. */
  readonly blockIndex = new BlockIndex();
  #blocks: Block[] = [];

  constructor(store: Store, log: Logger, onChange: () => void, node: string) {
    super(store, log, onChange);
    this.pods = this.add(PODS, (object) => {
      const pod = readPod(object);
      return pod && pod.node !== node && pod.addresses.length > 0 ? pod : undefined;
    });
    this.namespaces = this.add(NAMESPACES, readNamespaceLabels);
  }

  /** Brings `blockIndex` up to date from an informer that runs anyway, and says whether a block has changed. */
  updateBlocks(informer: Informer<Block>): boolean {
    const [before, now] = [this.#blocks, [...informer.values()]];
    if (now.length === before.length && now.every((block, index) => block === before[index])) return false;
    this.#blocks = now;
    this.blockIndex.update(now);
    return true;
  }
}

/** A view that is followed, and held in memory, only between `start` and `stop`. */
export class OnDemand<View extends InformerGroup> {
  #running: { view: View; stopped: AbortController } | undefined;
  readonly #create: () => View;

  constructor(create: () => View) {
    this.#create = create;
  }

  get view(): View | undefined {
    return this.#running?.view;
  }

  start(): View {
    if (!this.#running) {
      this.#running = { view: this.#create(), stopped: new AbortController() };
      void this.#running.view.run(this.#running.stopped.signal);
    }
    return this.#running.view;
  }

  stop(): void {
    this.#running?.stopped.abort();
    this.#running = undefined;
  }
}
