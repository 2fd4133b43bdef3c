// The node's IPAM in one network: which pod has which address, which blocks the plugin may draw on, and what the
// controller is told. The default network and each Network have one `NodeIpam`. decide.ts is the pure part. It
// imports runtime, api and the plugin's store.

import type { AddressStore, Entries, Transaction } from "@podwire/cni";
import type { Leases } from "@podwire/shared/contracts/leases";
import type { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { type Attachment, attachmentOf, listAttachments } from "./attachment.ts";
import { LeakCollector } from "./collector.ts";
import { type Decision, decideLeases } from "./decide.ts";
import { ConntrackFlusher } from "./flusher.ts";
import type { ClusterInput, IpamInput } from "./input.ts";
import { findConflicts, leasedBlocksOf } from "./leased-blocks.ts";
import { EMPTY_LEDGER, readLedger, writeLedger } from "./ledger.ts";
import { StoreWatch } from "./store-watch.ts";

export interface Scan {
  /** The node's attachments. It is the same array until an allocation changes. */
  attachments: Attachment[];
  /** Ranges with live pods whose blocks have been deleted. */
  lost: Prefix[];
  /** Allocations with no pod, which this scan freed. */
  leaked: Attachment[];
  /** Pods whose address the cluster has given to another node. */
  conflicts: { attachment: Attachment; block: Block }[];
}

export interface ScanOptions {
  /** Whether to list the kernel's veths, for pods whose record is lost. */
  recovers(entries: Entries): boolean;
  /** Whether to look for allocations whose veth is gone. */
  collects: boolean;
  /** Whether pods in conflict lose their veth and their addresses. */
  fences: boolean;
}

interface Timing {
  leakGraceMs?: number;
  lockTimeoutMs?: number;
}

export class NodeIpam {
  readonly store: AddressStore;
  readonly #watch: StoreWatch;
  readonly #flusher: ConntrackFlusher;
  readonly #collector: LeakCollector;
  readonly #lockTimeoutMs: number | undefined;
  #attachments: Attachment[] | undefined;
  /** The last ledger written, which stands in for the file should the state directory be deleted. */
  #ledger = EMPTY_LEDGER;

  constructor(store: AddressStore, onChange: () => void, { leakGraceMs, lockTimeoutMs }: Timing = {}) {
    this.store = store;
    this.#flusher = new ConntrackFlusher(store);
    this.#collector = new LeakCollector(leakGraceMs);
    this.#lockTimeoutMs = lockTimeoutMs;
    this.#watch = new StoreWatch(store.directory, () => {
      this.#attachments = undefined;
      onChange();
    });
  }

  /** Whether an allocation may be a leak, so that the next scan should come soon. */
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

  /** Runs `action` under the store's lock, with the node's pods. */
  locked<T>(action: (attachments: Attachment[], transaction: Transaction) => T): Promise<T> {
    return this.#transaction((transaction) => action(this.#list(transaction), transaction));
  }

  /** Lists the node's pods, frees what must go, and runs `then` under the same lock. */
  scan<T>(cluster: ClusterInput, options: ScanOptions, then: (scan: Scan, transaction: Transaction) => T): Promise<T> {
    return this.#transaction((transaction) => {
      if (options.recovers(transaction.entries)) {
        // Pods that went with the node's earlier namespace will get no DEL, and are no leaks.
        if (transaction.hasRestarted()) transaction.collect();
        transaction.recover();
      }
      const all = this.#list(transaction);
      const { lost, conflicts } = this.#judge(cluster, transaction.entries, all);
      const collects = options.collects || this.hasSuspects;
      const leaks = collects ? this.#collector.findLeaks(this.store, transaction, performance.now()) : [];
      const fenced = options.fences ? conflicts.map(({ attachment }) => attachment.key) : [];
      const doomed = new Set([...leaks, ...fenced]);
      for (const key of doomed) this.store.liveness.dismantle(key);
      for (const key of doomed) transaction.free(key);
      if (transaction.entries.unflushed.length > 0) this.#flusher.request();
      const leaked = all.filter(({ key }) => leaks.includes(key));
      return then({ attachments: this.#list(transaction), lost, leaked, conflicts }, transaction);
    });
  }

  /** What a scan would find, read with no lock, for a store whose lock's holder is frozen. It changes nothing. */
  peek(cluster: ClusterInput): Scan {
    const entries = this.store.peek();
    const attachments = Array.from(entries.allocations, ([key, addresses]) =>
      attachmentOf({ key, addresses, details: {} }),
    );
    return { attachments, leaked: [], ...this.#judge(cluster, entries, attachments) };
  }

  /**
   * Decides which blocks the plugin may use, and writes that. `leases.json` goes first, so a block is closed to pods
   * before the ledger says that it was given back, wherever a crash comes. The caller sends the report last, unlocked.
   * Unless it `isOpen`, the node keeps its blocks and the plugin may use none.
   */
  commit(cluster: ClusterInput, ofFeatures: Pick<Leases, "held" | "sources"> = {}, isOpen = true): Promise<Decision> {
    return this.#transaction((transaction) => {
      const input = this.#inputOf(cluster, transaction.entries);
      let decision = decideLeases(input);
      // Giving a block back cannot be undone, so the kernel must agree that it is empty.
      const givesBack = decision.ledger.released.some((id) => !input.ledger.released.includes(id));
      if (givesBack && transaction.recover().length > 0) decision = decideLeases(input);
      if (isOpen) transaction.writeLeases({ ...decision.leases, ...ofFeatures });
      else transaction.closeLeases();
      writeLedger(this.store.directory, decision.ledger);
      this.#ledger = decision.ledger;
      return decision;
    });
  }

  close(): void {
    this.#watch.close();
    this.#flusher.close();
  }

  #transaction<T>(action: (transaction: Transaction) => T): Promise<T> {
    return this.store.transaction(action, this.#lockTimeoutMs);
  }

  /** The node's attachments. The cached list is checked against the transaction, since the watch may lag. */
  #list(transaction: Transaction): Attachment[] {
    const { allocations } = transaction.entries;
    const isStored = ({ key, addresses }: Attachment): boolean => String(allocations.get(key)) === String(addresses);
    if (this.#attachments?.length !== allocations.size || !this.#attachments.every(isStored)) {
      this.#attachments = listAttachments(transaction);
      this.#watch.renew();
    }
    return this.#attachments;
  }

  #judge(cluster: ClusterInput, entries: Entries, attachments: Attachment[]): Pick<Scan, "lost" | "conflicts"> {
    const input = this.#inputOf(cluster, entries);
    const leased = leasedBlocksOf(input);
    const blocks = findConflicts(input, leased);
    const conflicts = attachments.flatMap((attachment) => {
      const block = blocks.get(attachment.key);
      return block ? { attachment, block } : [];
    });
    return { lost: leased.lost.map(({ cidr }) => cidr), conflicts };
  }

  #inputOf(cluster: ClusterInput, entries: Entries): IpamInput {
    return { ...cluster, entries, ledger: readLedger(this.store.directory) ?? this.#ledger, now: Date.now() };
  }
}
