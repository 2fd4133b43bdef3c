import type { Block } from "../../../api/block.ts";
import { BlockIndex } from "../../../api/block-index.ts";
import { PODS } from "../../../api/index.ts";
import { labelsOfNamespace, type Namespace } from "../../../api/namespace.ts";
import type { StoredObject } from "../../../api/object.ts";
import { type Pod, readPod } from "../../../api/pod.ts";
import { withLeasedAddresses } from "../../../api/pod-addresses.ts";
import type { NamespaceLabels } from "../../../api/policy/match.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { Selection } from "../../../runtime/selection.ts";
import type { AgentContext } from "../index.ts";
import { selectDefaultNetwork } from "../informers.ts";
/** What selectors of peers are matched against: the other nodes' pods, their blocks, and the namespaces. */
export class PeerPods {
  /** The informers that must have synced before it is complete. */
  readonly informers: Informer<unknown>[];
  readonly #pods: Informer<Pod>;
  readonly #namespaces: Informer<Namespace>;
  readonly #blocks: Selection<Block>;
  /** A block index of its own, since the agent's must not change during a reconcile. */
  readonly #blockIndex = new BlockIndex();
  readonly #stopped = new AbortController();
  readonly #unsubscribe: () => void;

  /** Starts a watch of every pod in the cluster. */
  constructor({ store, log, settings, informers }: AgentContext, onChange: () => void) {
    const read = (object: StoredObject): Pod | undefined => {
      const pod = readPod(object);
      return pod && pod.node !== settings.nodeName && pod.addresses.length > 0 ? pod : undefined;
    };
    this.#pods = new Informer(store, PODS, { read, onChange, log });
    this.#namespaces = informers.namespaces;
    this.#unsubscribe = informers.namespaces.subscribe(onChange);
    this.#blocks = selectDefaultNetwork(informers.blocks, onChange);
    this.informers = [this.#pods, informers.namespaces, informers.blocks];
    void this.#pods.run(this.#stopped.signal);
  }

  /** The other nodes' pods, each with only the addresses that lie in its node's blocks. */
  pods(): Iterable<Pod> {
    this.#blockIndex.update(this.#blocks.values);
    return withLeasedAddresses(this.#pods.values(), this.#blockIndex);
  }

  /** A snapshot of the namespaces' labels for one compile, which asks for the same namespaces many times. */
  namespaceLabels(): NamespaceLabels {
    const labels = new Map(Array.from(this.#namespaces.values(), (each) => [each.name, labelsOfNamespace(each)]));
    return (name) => labels.get(name);
  }

  close(): void {
    this.#stopped.abort();
    this.#unsubscribe();
    this.#blocks.close();
  }
}
