import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, unlinkSync, writeFileSync } from "node:fs";
import { type Leases, leasesSchema } from "@podwire/shared/contracts/leases";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { withLock } from "@podwire/shared/system/lock";
import type { Network } from "../protocol/config.ts";
import { allocationFile, type Entries, freedFile, MARKER_MS, parseEntries, waitingFile } from "./entries.ts";
import { History } from "./history.ts";
import { directoriesOf } from "./layout.ts";
import { type Details, decodeDetails, decodeJson, encodeDetails } from "./record.ts";

export interface Allocation {
  key: string;
  addresses: string[];
  details: Details;
}

/** The evidence, outside the store, of which allocations are in use. */
export interface Witness {
  /** Every live allocation, as far as it can tell. */
  list(): Allocation[];
  /** True only on evidence that nothing can be using the allocation's addresses. */
  isDead(key: string, details: () => Details | undefined): boolean;
  /** Removes what an allocation made in the kernel, if it is there. */
  dismantle(key: string): void;
  /** Removes what the kernel remembers of these addresses' traffic. Each call reads all that it tracks. */
  forget(addresses: string[]): void;
}

const LEASES_FILE = "leases.json";
/** How many frees are remembered. An address that is forgotten counts as never used. */
const FREES_KEPT = 512;

/** One network's allocations on this node. */
export class AddressStore {
  /** Changes when an allocation does. */
  readonly directory: string;
  readonly witness: Witness;
  readonly #root: string;
  readonly #history: History;

  constructor(network: Network, witness: Witness) {
    ({ root: this.#root, current: this.directory } = directoriesOf(network));
    this.witness = witness;
    this.#history = new History(network);
  }

  /** Runs `action` alone on the node. An ADD is one transaction, so no other ever sees a half-wired pod. */
  async transaction<T>(action: (transaction: Transaction) => T): Promise<T> {
    if (!existsSync(this.#root)) mkdirSync(this.#root, { recursive: true, mode: 0o700 });
    return withLock(this.#root, () => {
      const files = unless(["ENOENT"], () => readdirSync(this.directory));
      if (files) return action(new Transaction(this.directory, this.witness, this.#history, parseEntries(files)));
      for (const earlier of readdirSync(this.#root)) {
        this.#history.recordBoot(`${this.#root}/${earlier}`);
        rmSync(`${this.#root}/${earlier}`, { recursive: true });
      }
      mkdirSync(this.directory);
      const transaction = new Transaction(this.directory, this.witness, this.#history, parseEntries([]));
      transaction.recover();
      return action(transaction);
    });
  }

  /** Takes an attachment apart and frees its addresses. The kernel is slow at it, so that part is not locked. */
  async release(key: string): Promise<void> {
    const files = unless(["ENOENT", "ENOTDIR"], () => readdirSync(this.directory));
    this.witness.dismantle(key);
    this.witness.forget(parseEntries(files ?? []).allocations.get(key) ?? []);
    if (files) await this.transaction((transaction) => transaction.free(key));
  }
}

export class Transaction {
  readonly entries: Entries;
  readonly #directory: string;
  readonly #witness: Witness;
  readonly #history: History;

  constructor(directory: string, witness: Witness, history: History, entries: Entries) {
    this.#directory = directory;
    this.#witness = witness;
    this.#history = history;
    this.entries = entries;
  }

  detailsOf(key: string): Details | undefined {
    const addresses = this.entries.allocations.get(key);
    return addresses && decodeDetails(readIfPresent(this.#path(allocationFile(key, addresses))) ?? "");
  }

  put({ key, addresses, details }: Allocation): void {
    this.entries.allocations.set(key, addresses);
    writeFileSync(this.#path(allocationFile(key, addresses)), encodeDetails(details));
  }

  /** Undoes `put`, for addresses that no pod came to use. */
  discard(key: string): void {
    const addresses = this.entries.allocations.get(key);
    if (addresses) unless(["ENOENT"], () => unlinkSync(this.#path(allocationFile(key, addresses))));
    this.entries.allocations.delete(key);
  }

  free(key: string): void {
    this.stopWaiting(key);
    const { allocations, freed } = this.entries;
    const addresses = allocations.get(key);
    if (!addresses) return;
    const at = Date.now();
    const file = freedFile(at, addresses);
    this.#history.record({ key, addresses, details: this.detailsOf(key) ?? {} }, at);
    try {
      renameSync(this.#path(allocationFile(key, addresses)), this.#path(file));
    } catch (error) {
      // A new name can need space. Removing pods is how a node gets space back, so the cooldown gives way.
      if (!hasCode(error, "ENOSPC", "EDQUOT")) throw error;
      this.discard(key);
    }
    allocations.delete(key);
    freed.push({ file, at, addresses });
    freed.sort((a, b) => a.at - b.at);
    for (const old of freed.splice(0, freed.length - FREES_KEPT)) rmSync(this.#path(old.file), { force: true });
  }

  /** Frees every allocation that is evidently dead, and gives their keys. */
  collect(): string[] {
    const dead = [...this.entries.allocations].filter(([key]) => this.#witness.isDead(key, () => this.detailsOf(key)));
    for (const [key] of dead) this.#witness.dismantle(key);
    this.#witness.forget(dead.flatMap(([, addresses]) => addresses));
    for (const [key] of dead) this.free(key);
    return dead.map(([key]) => key);
  }

  /** Records every live allocation that the store has lost, and gives their keys. */
  recover(): string[] {
    const lost = this.#witness.list().filter(({ key }) => !this.entries.allocations.has(key));
    for (const allocation of lost) this.put(allocation);
    return lost.map(({ key }) => key);
  }

  /** Shows the agent that a pod needs a block of `pool`. */
  startWaiting(key: string, pool: string): void {
    const now = Date.now();
    const own = this.entries.waiting.filter((entry) => entry.key === key && entry.pool === pool);
    if (own.some(({ at }) => at > now - MARKER_MS.renewed)) return;
    this.stopWaiting(key);
    writeFileSync(this.#path(waitingFile(now, key, pool)), "");
  }

  stopWaiting(key: string): void {
    for (const entry of this.entries.waiting) if (entry.key === key) rmSync(this.#path(entry.file), { force: true });
  }

  /** Undefined until the agent has written them in this boot: the node may have lost its blocks while it was down. */
  readLeases(): Leases | undefined {
    return decodeJson(leasesSchema(), readIfPresent(this.#path(LEASES_FILE)) ?? "");
  }

  writeLeases(leases: Leases): void {
    writeIfChanged(this.#path(LEASES_FILE), `${JSON.stringify(leases)}\n`);
  }

  #path(file: string): string {
    return `${this.#directory}/${file}`;
  }
}
