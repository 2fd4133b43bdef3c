import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync, unlinkSync, writeFileSync } from "node:fs";
import { type Leases, leasesSchema } from "@podwire/shared/contracts/leases";
import { namespaceId } from "@podwire/shared/netlink/namespace-id";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { withLock } from "@podwire/shared/system/lock";
import {
  allocationFile,
  freedFile,
  type Listing,
  MARKER_MS,
  parseEntries,
  unflushedFile,
  waitingFile,
} from "./entries.ts";
import { History } from "./history.ts";
import { directoriesOf, type StoreId } from "./layout.ts";
import { type Details, decodeDetails, decodeJson, encodeDetails } from "./record.ts";

export interface Allocation {
  key: string;
  addresses: string[];
  details: Details;
}

/** The evidence, outside the store, of which allocations are in use. */
export interface Liveness {
  /** Every live allocation, as far as it can tell. */
  list(): Allocation[];
  /** True only on evidence that nothing can be using the allocation's addresses. */
  isDead(key: string, details: () => Details | undefined): boolean;
  /** Removes what an allocation made in the kernel, if it is there. */
  dismantle(key: string): void;
  /** Absent where the allocations' traffic is not tracked. */
  conntrack?: Conntrack;
}

/** The kernel's conntrack table. */
export interface Conntrack {
  /** Whether a flush, which reads the whole table, is quick. */
  isSmall(): boolean;
  /**
   * Deletes the entries of these addresses, in short steps. Once the table has been read it asks `stillFree`, so that
   * an address which got a new holder meanwhile is spared.
   */
  flush(addresses: string[], stillFree: () => string[]): Iterable<void>;
  warn(message: string): void;
}

const LEASES_FILE = "leases.json";
/** How many frees are remembered for the cooldown. An address freed before those counts as never used. */
const FREES_KEPT = 512;
/** The conntrack flush batch: where no agent flushes a large table, one DEL in this many does it for all. */
const FLUSH_BATCH = 32;

/** One network's allocations on this node. */
export class AddressStore {
  /** This boot's directory, which changes whenever an allocation does. */
  readonly directory: string;
  readonly liveness: Liveness;
  readonly #root: string;
  readonly #history: History;

  constructor(network: StoreId, liveness: Liveness) {
    ({ root: this.#root, current: this.directory } = directoriesOf(network));
    this.liveness = liveness;
    this.#history = new History(network);
  }

  /** Runs `action` under the store's lock. An ADD is one transaction, so no other ever sees a half-wired pod. */
  async transaction<T>(action: (transaction: Transaction) => T, lockTimeoutMs?: number): Promise<T> {
    if (!existsSync(this.#root)) mkdirSync(this.#root, { recursive: true, mode: 0o700 });
    return withLock(this.#root, () => action(this.#begin()), lockTimeoutMs);
  }

  /**
   * Runs `action` under the lock of a store that exists, and makes none. The agent removes a deleted Network's store as
   * soon as its last veth has gone, which may be in the middle of that veth's DEL.
   */
  async ifStored<T>(action: (transaction: Transaction) => T): Promise<T | undefined> {
    const isGone = (): boolean => !unless(["ENOENT", "ENOTDIR"], () => statSync(this.#root));
    if (isGone()) return undefined;
    try {
      return await withLock(this.#root, () => action(this.#begin()));
    } catch (error) {
      if (hasCode(error, "ENOENT") && isGone()) return undefined;
      throw error;
    }
  }

  /** The store's entries, read with no lock. They may be changing. */
  peek(): Listing {
    return parseEntries(unless(["ENOENT", "ENOTDIR"], () => readdirSync(this.directory)) ?? []);
  }

  /**
   * Tears down an attachment and frees its addresses. Deleting links is slow, so it runs outside the lock. The flush of
   * a large conntrack table is left to the agent.
   */
  async release(key: string): Promise<void> {
    this.liveness.dismantle(key);
    if (!unless(["ENOENT", "ENOTDIR"], () => statSync(this.directory))) return;
    const backlog = await this.ifStored((transaction) => {
      transaction.free(key);
      return transaction.entries.unflushed.length;
    });
    if (backlog && (backlog % FLUSH_BATCH === 0 || this.liveness.conntrack?.isSmall())) await this.flushConntrack();
  }

  /**
   * Deletes the conntrack entries of all freed addresses. It needs no lock: an address is given out only once its
   * marker has gone, so what was read while the marker was there belongs to an earlier holder.
   */
  async flushConntrack(): Promise<void> {
    const { unflushed } = this.peek();
    if (unflushed.length === 0) return;
    const addressesOf = (markers: Listing["unflushed"]): string[] => markers.flatMap(({ addresses }) => addresses);
    const stillFree = (): string[] => addressesOf(unflushed.filter(({ file }) => existsSync(this.#path(file))));
    for (const _step of this.liveness.conntrack?.flush(addressesOf(unflushed), stillFree) ?? []) {
      await new Promise(setImmediate);
    }
    for (const { file } of unflushed) unless(["ENOENT"], () => unlinkSync(this.#path(file)));
  }

  /** Reads the store, under its lock. The first reader of a boot clears what earlier boots left. */
  #begin(): Transaction {
    const files = unless(["ENOENT"], () => readdirSync(this.directory));
    if (files) return new Transaction(this.directory, this.liveness, this.#history, parseEntries(files));
    for (const earlier of readdirSync(this.#root)) {
      this.#history.recordBoot(`${this.#root}/${earlier}`);
      rmSync(`${this.#root}/${earlier}`, { recursive: true });
    }
    mkdirSync(this.directory);
    const transaction = new Transaction(this.directory, this.liveness, this.#history, parseEntries([]));
    transaction.recover();
    return transaction;
  }

  #path(file: string): string {
    return `${this.directory}/${file}`;
  }
}

export class Transaction {
  readonly entries: Listing;
  readonly #directory: string;
  readonly #liveness: Liveness;
  readonly #history: History;

  constructor(directory: string, liveness: Liveness, history: History, entries: Listing) {
    this.#directory = directory;
    this.#liveness = liveness;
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
    this.#markUnflushed(at, addresses);
    this.#history.record({ key, addresses, details: this.detailsOf(key) ?? {} }, at);
    try {
      renameSync(this.#path(allocationFile(key, addresses)), this.#path(file));
    } catch (error) {
      // A rename can need disk space. Removing pods is how a node gets space back, so skip the cooldown.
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
    const dead = [...this.entries.allocations].filter(([key]) => this.#liveness.isDead(key, () => this.detailsOf(key)));
    for (const [key] of dead) this.#liveness.dismantle(key);
    for (const [key] of dead) this.free(key);
    return dead.map(([key]) => key);
  }

  /** Records every live allocation that the store has lost, and gives their keys. */
  recover(): string[] {
    const lost = this.#liveness.list().filter(({ key }) => !this.entries.allocations.has(key));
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

  /**
   * The node's leases. Undefined until the agent has written them in this boot and this network namespace, since the
   * node may have lost its blocks while it was down, and has lost its rules.
   */
  readLeases(): Leases | undefined {
    const { leases, isStale } = this.#storedLeases();
    return isStale ? undefined : leases;
  }

  /** Whether the node has a new network namespace since the leases were written, as when a kind or LXC node restarts. */
  hasRestarted(): boolean {
    return this.#storedLeases().isStale;
  }

  writeLeases(leases: Leases): void {
    writeIfChanged(this.#path(LEASES_FILE), `${JSON.stringify({ ...leases, netns: namespaceId() })}\n`);
  }

  /** Makes every ADD wait until leases are written again. */
  closeLeases(): void {
    rmSync(this.#path(LEASES_FILE), { force: true });
  }

  #storedLeases(): { leases: Leases | undefined; isStale: boolean } {
    const leases = decodeJson(leasesSchema(), readIfPresent(this.#path(LEASES_FILE)) ?? "");
    return { leases, isStale: leases?.netns !== undefined && leases.netns !== namespaceId() };
  }

  /**
   * Marks addresses for a conntrack flush. It runs before they are freed, so no crash leaves them free and unmarked.
   */
  #markUnflushed(at: number, addresses: string[]): void {
    const { conntrack } = this.#liveness;
    if (!conntrack) return;
    const file = unflushedFile(at, addresses);
    try {
      writeFileSync(this.#path(file), "");
      this.entries.unflushed.push({ file, addresses });
    } catch (error) {
      if (!hasCode(error, "ENOSPC", "EDQUOT")) throw error;
      // A full disk has no room for the marker, so flush now. No ADD could use the lock anyway.
      Array.from(conntrack.flush(addresses, () => addresses));
    }
  }

  #path(file: string): string {
    return `${this.#directory}/${file}`;
  }
}
