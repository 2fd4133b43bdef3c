import type { Logger } from "../../daemon/log.ts";
import { readNamespaceLabels } from "../../policy/match.ts";
import { type Pod, readPod } from "../../policy/pod.ts";
import type { Block } from "../../resources/block.ts";
import { NAMESPACES, PODS } from "../../resources/kinds.ts";
import type { Labels } from "../../resources/selector.ts";
import type { Mirror } from "../../store/mirror.ts";
import { Mirrors } from "../../store/mirrors.ts";
import type { Store } from "../../store/port.ts";
import { Census } from "../census.ts";

/** The pods of this node. */
export class LocalView extends Mirrors {
  readonly pods: Mirror<Pod>;

  constructor(store: Store, log: Logger, onChange: () => void, node: string) {
    super(store, log, onChange);
    this.pods = this.add(PODS, readPod, { fields: { "spec.nodeName": node } });
  }
}

/** What selectors of peers are matched against: the other nodes' pods, their blocks, and the namespaces. */
export class PeerView extends Mirrors {
  readonly pods: Mirror<Pod>;
  readonly namespaces: Mirror<Labels>;
  /** Not the agent's, which must stay as it is while the agent reconciles. */
  readonly census = new Census();
  #blocks: Block[] = [];

  constructor(store: Store, log: Logger, onChange: () => void, node: string) {
    super(store, log, onChange);
    this.pods = this.add(PODS, (object) => {
      const pod = readPod(object);
      return pod && pod.node !== node && pod.addresses.length > 0 ? pod : undefined;
    });
    this.namespaces = this.add(NAMESPACES, readNamespaceLabels);
  }

  /** Brings `census` up to date from an informer that runs anyway, and says whether a block has changed. */
  updateBlocks(informer: Mirror<Block>): boolean {
    const [before, now] = [this.#blocks, [...informer.values()]];
    if (now.length === before.length && now.every((block, index) => block === before[index])) return false;
    this.#blocks = now;
    this.census.update(now);
    return true;
  }
}

/** A view that is followed, and held in memory, only between `start` and `stop`. */
export class OnDemand<View extends Mirrors> {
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
