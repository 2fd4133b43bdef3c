// Publishes the agent's reports and condition on its own Node, for the default network and for the Networks.

import { NODES } from "../../api/index.ts";
import { type Condition, conditionPatch, type Node } from "../../api/node.ts";
import type { Daemon } from "../../runtime/index.ts";
import type { Informer } from "../../runtime/informer.ts";
import { ReconcileLoop } from "../../runtime/reconcile-loop.ts";
import { StoreError } from "../../store/index.ts";
import { unlessAborted } from "../../store/waiting.ts";

const RESYNC_MS = 60_000;
/** The rate limit on reports that are not urgent, since every write of a Node reaches all who watch Nodes. */
const USAGE_GAP_MS = 10_000;
/** That interval grows with the cluster: to five minutes at 5,000 nodes, as for a kubelet's status. */
const USAGE_GAP_MS_PER_NODE = 60;
/** How long to wait for a write to show in the informer. */
const ECHO_MS = 5000;

/** How the Node differs from what the agent wants it to say. */
export interface StatusUpdate {
  /** An annotation that is out of date. Null removes it. */
  report?: { annotation: string; text: string | null; isUrgent: boolean };
  condition?: Condition;
}

interface Context extends Daemon {
  nodeName: string;
  /** The informer of the agent's own Node. */
  nodes: Informer<Node>;
  nodeCount(): number;
}

/** Keeps the Node's status up to date. It has a loop of its own, so that a slow API server never delays a repair. */
export class StatusPublisher {
  readonly loop: ReconcileLoop;
  readonly #context: Context;
  #reportedAt = Number.NEGATIVE_INFINITY;

  /** `name` goes into the names of the loop's metrics. */
  constructor(name: string, context: Context) {
    this.loop = new ReconcileLoop(name, context.registry, context.log);
    this.#context = context;
  }

  /**
   * Publishes until `signal` aborts, and then resolves at once: a write that is under way may wait long, and nothing
   * depends on it.
   */
  async run(updateFor: (node: Node) => StatusUpdate, signal: AbortSignal): Promise<void> {
    const unsubscribe = this.#context.nodes.subscribe(this.loop.wake);
    await unlessAborted(
      this.loop.run(() => this.#publish(updateFor), signal),
      signal,
    ).catch(() => {});
    unsubscribe();
  }

  /** Makes one write at most, and returns the requeue delay in milliseconds. */
  async #publish(updateFor: (node: Node) => StatusUpdate): Promise<number> {
    const { store, nodes, nodeName: name, nodeCount } = this.#context;
    const node = nodes.get(name);
    if (!node) {
      if (store.registersNodes || !nodes.synced) return RESYNC_MS;
      return this.#write(() => store.create(NODES, { metadata: { name } }));
    }
    const { report, condition } = updateFor(node);
    const usageDueAt = this.#reportedAt + Math.max(USAGE_GAP_MS, nodeCount() * USAGE_GAP_MS_PER_NODE);
    const waitMs = report?.isUrgent ? 0 : usageDueAt - performance.now();
    if (report && waitMs <= 0) {
      this.#reportedAt = performance.now();
      return this.#write(() => store.patch(NODES, { name }, { annotations: { [report.annotation]: report.text } }));
    }
    if (condition)
      return this.#write(() => store.patch(NODES, { name }, { status: conditionPatch(condition, Date.now()) }));
    return report ? waitMs : RESYNC_MS;
  }

  /** Writes, and waits until the informer has seen the write, so that it is not made twice. */
  async #write(write: () => Promise<unknown>): Promise<number> {
    const { nodes, nodeName } = this.#context;
    const version = nodes.versionOf(nodeName);
    await write().catch((error) => {
      if (!(error instanceof StoreError && ["conflict", "missing"].includes(error.failure))) throw error;
    });
    await nodes.changedFrom(nodeName, version, ECHO_MS);
    return 0;
  }
}
