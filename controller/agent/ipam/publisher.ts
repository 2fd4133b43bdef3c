import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { NODES } from "../../api/index.ts";
import { conditionPatch, type Node } from "../../api/node.ts";
import { isSame } from "../../api/parse.ts";
import type { Report } from "../../api/report.ts";
import type { Informer } from "../../runtime/informer.ts";
import { type Store, StoreError } from "../../store/index.ts";
import type { Standing } from "../status.ts";

const REST_MS = 60_000;
/** Every write of a Node reaches all who watch Nodes, so figures that nothing waits for are sent seldom. */
const USAGE_GAP_MS = 10_000;
/** In a large cluster, more seldom still: every five minutes at 5,000 nodes, as a kubelet does. */
const USAGE_GAP_MS_PER_NODE = 60;
const ECHO_MS = 5000;

export const usageGapMs = (nodeCount: number): number => Math.max(USAGE_GAP_MS, nodeCount * USAGE_GAP_MS_PER_NODE);

/** Writes the agent's standing to its own Node. */
export class Publisher {
  readonly #store: Store;
  readonly #nodes: Informer<Node>;
  readonly #name: string;
  #reportedAt = Number.NEGATIVE_INFINITY;

  constructor(store: Store, nodes: Informer<Node>, name: string) {
    this.#store = store;
    this.#nodes = nodes;
    this.#name = name;
  }

  /** Makes one write at most, and gives the milliseconds until it should be asked again. */
  async publish({ report, condition }: Standing, nodeCount: number): Promise<number> {
    const [store, ref] = [this.#store, { name: this.#name }];
    const node = this.#nodes.get(ref.name);
    if (!node) {
      if (store.registersNodes || !this.#nodes.synced) return REST_MS;
      return this.#write(() => store.create(NODES, { metadata: ref }));
    }
    const isStale = report && !isSame(report, node.report);
    const usageOnly = isStale && node.report && isSame(withoutUsage(report), withoutUsage(node.report));
    const wait = usageOnly ? this.#reportedAt + usageGapMs(nodeCount) - performance.now() : 0;
    if (isStale && wait <= 0) {
      this.#reportedAt = performance.now();
      return this.#write(() =>
        store.patch(NODES, ref, { annotations: { [ANNOTATION.report]: JSON.stringify(report) } }),
      );
    }
    if (condition && !isSame(condition, node.condition)) {
      return this.#write(() => store.patch(NODES, ref, { status: conditionPatch(condition, Date.now()) }));
    }
    return isStale ? wait : REST_MS;
  }

  /** Waits until the write has come back, so that it is not made twice. */
  async #write(write: () => Promise<unknown>): Promise<number> {
    const version = this.#nodes.versionOf(this.#name);
    await write().catch((error) => {
      if (!(error instanceof StoreError && ["conflict", "missing"].includes(error.failure))) throw error;
    });
    await this.#nodes.changedFrom(this.#name, version, ECHO_MS);
    return 0;
  }
}

/** One fault can change every node's paths and problems at once, so those wait their turn too. */
function withoutUsage(report: Report): object {
  return { ...report, paths: undefined, problems: undefined, blocks: report.blocks.map(({ cidr }) => cidr) };
}
