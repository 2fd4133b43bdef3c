import type { AddressStore, Transaction } from "@podwire/cni";
import type { Leases } from "@podwire/shared/contracts/leases";
import type { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { type Attachment, listAttachments } from "./attachment.ts";
import { LeakCollector } from "./collector.ts";
import { commitLeases } from "./commit.ts";
import type { Decision } from "./decide.ts";
import { ConntrackFlusher } from "./flusher.ts";
import type { IpamInput } from "./input.ts";
import { findConflicts, leasedBlocksOf } from "./leased-blocks.ts";
import { EMPTY_LEDGER, readLedger } from "./ledger.ts";
import { StoreWatch } from "./store-watch.ts";

export type ClusterInput = Omit<IpamInput, "entries" | "ledger" | "now">;

export interface Survey {
  /** The same array until an allocation changes. */
  attachments: Attachment[];
  /** Ranges with live pods whose blocks have been deleted. */
  lost: Prefix[];
  /** What this survey freed: allocations with no pod, and pods with another node's address. */
  leaked: Attachment[];
  fenced: { attachment: Attachment; block: Block }[];
}

/** The agent's side of the node's address store. */
export class StoreKeeper {
  readonly #store: AddressStore;
  readonly #watch: StoreWatch;
  readonly #flusher: ConntrackFlusher;
  readonly #collector = new LeakCollector();
  #attachments: Attachment[] | undefined;
  /** Stands in for the file, should the state directory be deleted. */
  #ledger = EMPTY_LEDGER;

  constructor(store: AddressStore, onChange: () => void) {
    this.#store = store;
    this.#flusher = new ConntrackFlusher(store);
    this.#watch = new StoreWatch(store.directory, () => {
      this.#attachments = undefined;
      onChange();
    });
  }

  get hasSuspects(): boolean {
    return this.#collector.hasSuspects;
  }

  /** Whether the plugin has changed the store since its pods were last listed. */
  get hasChanged(): boolean {
    return !this.#attachments;
  }

  poll(): void {
    this.#watch.poll();
  }

  list(): Promise<Attachment[]> {
    return this.#store.transaction((transaction) => this.#list(transaction));
  }

  /** Lists the node's pods, and frees what must go. A `thorough` survey also holds the store against the kernel. */
  survey(cluster: ClusterInput, thorough: boolean): Promise<Survey> {
    return this.#store.transaction((transaction) => {
      // Pods that went with the node's earlier namespace will get no DEL, and are no leaks.
      if (thorough && transaction.hasRestarted() && transaction.collect().length > 0) this.#attachments = undefined;
      if (thorough && transaction.recover().length > 0) this.#attachments = undefined;
      const all = this.#list(transaction);
      const input = this.#input(cluster, transaction);
      const stock = leasedBlocksOf(input);
      const conflicts = findConflicts(input, stock);
      const leaks =
        thorough || this.hasSuspects ? this.#collector.findLeaks(this.#store, transaction, performance.now()) : [];
      const leaked = all.filter(({ key }) => leaks.includes(key));
      const fenced = all.flatMap((attachment) => {
        const block = conflicts.get(attachment.key);
        return block ? { attachment, block } : [];
      });
      const doomed = [...new Set([...leaks, ...conflicts.keys()])];
      if (doomed.length > 0) {
        this.#remove(doomed, transaction);
        this.#attachments = all.filter(({ key }) => !doomed.includes(key));
      }
      if (transaction.entries.unflushed.length > 0) this.#flusher.request();
      return { attachments: this.#list(transaction), lost: stock.lost.map(({ cidr }) => cidr), leaked, fenced };
    });
  }

  /** Tells the plugin which blocks it may use. Under the lock, so no pod starts in a block as it is given back. */
  settle(cluster: ClusterInput, ofNode: Pick<Leases, "held" | "sources">): Promise<Decision> {
    return this.#store.transaction((transaction) => {
      const input = this.#input(cluster, transaction);
      const decision = commitLeases(transaction, this.#store.directory, input, ofNode);
      this.#ledger = decision.ledger;
      return decision;
    });
  }

  close(): void {
    this.#watch.close();
    this.#flusher.close();
  }

  #list(transaction: Transaction): Attachment[] {
    if (!this.#attachments) {
      this.#attachments = listAttachments(transaction);
      this.#watch.renew();
    }
    return this.#attachments;
  }

  #remove(keys: string[], transaction: Transaction): void {
    for (const key of keys) this.#store.witness.dismantle(key);
    for (const key of keys) transaction.free(key);
  }

  #input(cluster: ClusterInput, { entries }: Transaction): IpamInput {
    return { ...cluster, entries, ledger: readLedger(this.#store.directory) ?? this.#ledger, now: Date.now() };
  }
}
