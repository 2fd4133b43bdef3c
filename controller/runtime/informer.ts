import { messageOf } from "@podwire/shared/system/text";
import { type Kind, keyOf, type StoredObject } from "../api/object.ts";
import { type Filter, type Store, StoreError, type WatchHandler } from "../store/index.ts";
import { backoff, pause } from "../store/waiting.ts";
import { detailsOf, type Logger } from "./log.ts";

const MAX_BACKOFF_MS = 15_000;

export interface InformerOptions<T> extends Filter {
  /**
   * Transforms an object into the value to cache. Undefined caches nothing; a throw is logged, and caches only the
   * version.
   */
  read: (object: StoredObject) => T | undefined;
  /** Called after the initial list, and then whenever a cached value has changed. */
  onChange?: () => void;
  log: Logger;
  /** Treats a kind that the store does not serve as empty. */
  optional?: boolean;
}

/** `changed` are the keys whose values have come, gone or changed. */
type Listener = (changed: ReadonlySet<string>) => void;

interface Entry<T> {
  version: string | undefined;
  value: T | undefined;
  /** What was last logged about the object, so that its next update does not say it again. */
  complaint: string | undefined;
}

/**
 * A cache of one kind of object, kept current by list and watch. It serves stale values while the store is unreachable.
 */
export class Informer<T> {
  /** Whether the initial list has completed. */
  synced = false;
  /** Why it is not watching the store now. */
  problem: string | undefined;
  /** Whether its last try failed, as opposed to an initial list that is still under way. */
  isFailing = false;
  /** Whether the store refused that try, as it does for want of a right. */
  isRefused = false;

  readonly #store: Store;
  readonly #kind: Kind;
  readonly #options: InformerOptions<T>;
  readonly #waiters = new Map<string, Set<() => void>>();
  readonly #listeners = new Set<Listener>();
  #entries = new Map<string, Entry<T>>();
  /** The keys that the listeners are about to be told of. */
  #changed: Set<string> | undefined;

  constructor(store: Store, kind: Kind, options: InformerOptions<T>) {
    this.#store = store;
    this.#kind = kind;
    this.#options = options;
    if (options.onChange) this.#listeners.add(options.onChange);
    this.problem = `${kind.plural} have not been listed yet`;
  }

  /** Lists and watches until `signal` aborts. After any failure it relists, with backoff. */
  async run(signal: AbortSignal): Promise<void> {
    const { fields, labels, optional, log } = this.#options;
    for (let failures = 0; !signal.aborted; failures++) {
      const started = performance.now();
      try {
        await this.#store.listAndWatch(this.#kind, { fields, labels }, this.#handler(), signal);
      } catch (error) {
        if (optional && error instanceof StoreError && error.failure === "missing") {
          this.#swap(new Map());
        } else {
          const problem = `cannot watch ${this.#kind.plural}: ${messageOf(error)}`;
          if (problem !== this.problem) log.warn(detailsOf(error), `${problem}; trying again`);
          this.problem = problem;
          this.isFailing = true;
          this.isRefused = error instanceof StoreError && error.failure === "refused";
        }
      }
      if (performance.now() - started > 4 * MAX_BACKOFF_MS) failures = 0;
      await pause(backoff(failures, MAX_BACKOFF_MS), signal);
    }
  }

  /** Adds a listener, so that one watch serves several readers. Returns the function that removes it. */
  subscribe(onChange: Listener): () => void {
    this.#listeners.add(onChange);
    return () => this.#listeners.delete(onChange);
  }

  get(key: string): T | undefined {
    return this.#entries.get(key)?.value;
  }

  *values(): Iterable<T> {
    for (const { value } of this.#entries.values()) if (value !== undefined) yield value;
  }

  keys(): Iterable<string> {
    return this.#entries.keys();
  }

  /** The object's resourceVersion, even if `read` threw. */
  versionOf(key: string): string | undefined {
    return this.#entries.get(key)?.version;
  }

  /** Resolves when `versionOf(key)` is no longer `version`, or at the timeout. */
  changedFrom(key: string, version: string | undefined, timeoutMs: number): Promise<void> {
    if (this.versionOf(key) !== version) return Promise.resolve();
    return new Promise((resolve) => {
      const waiters = this.#waiters.get(key) ?? new Set();
      const check = (): void => {
        if (this.versionOf(key) !== version) finish();
      };
      const finish = (): void => {
        clearTimeout(timer);
        waiters.delete(check);
        if (waiters.size === 0) this.#waiters.delete(key);
        resolve();
      };
      const timer = setTimeout(finish, timeoutMs).unref();
      this.#waiters.set(key, waiters.add(check));
    });
  }

  #handler(): WatchHandler {
    let listing: Map<string, Entry<T>> | undefined;
    return {
      begin: () => {
        listing = new Map();
      },
      put: (object) => {
        const key = keyOf(object.metadata);
        const entry = this.#entryFor(key, object);
        if (!listing) this.#update(key, entry);
        else if (entry) listing.set(key, entry);
      },
      remove: (object) => this.#update(keyOf(object.metadata), undefined),
      synced: () => {
        if (this.synced && this.problem) this.#options.log.info(`watching ${this.#kind.plural} again`);
        if (listing) this.#swap(listing);
        listing = undefined;
      },
    };
  }

  /**
   * Builds an object's cache entry. An unchanged value keeps its identity, so readers can detect a change with `===`.
   */
  #entryFor(key: string, object: StoredObject): Entry<T> | undefined {
    const old = this.#entries.get(key);
    let value: T | undefined;
    let complaint = typeof object.damaged === "string" ? object.damaged : undefined;
    try {
      // Keep a damaged object's last value: only its name may be left, which would read as an emptied object.
      value = complaint && old ? old.value : this.#options.read(object);
      if (old && fingerprint(old.value) === fingerprint(value)) value = old.value;
    } catch (error) {
      complaint ??= `ignoring ${this.#kind.kind} ${key}: ${messageOf(error)}`;
    }
    if (complaint && complaint !== old?.complaint) this.#options.log.warn(complaint);
    // Keep no entry for an unwanted object: most pods matter to no reader, and a cluster may have 150,000.
    if (value === undefined && !complaint) return undefined;
    return { version: object.metadata.resourceVersion, value, complaint };
  }

  #update(key: string, entry: Entry<T> | undefined): void {
    if (!Object.is(this.get(key), entry?.value)) this.#notify([key]);
    if (entry) this.#entries.set(key, entry);
    else this.#entries.delete(key);
    this.#wake(key);
  }

  #swap(entries: Map<string, Entry<T>>): void {
    const differs = (key: string): boolean => !Object.is(this.get(key), entries.get(key)?.value);
    const changed = [...entries.keys().filter(differs), ...this.#entries.keys().filter(differs)];
    if (!this.synced || changed.length > 0) this.#notify(changed);
    this.#entries = entries;
    this.synced = true;
    this.problem = undefined;
    this.isFailing = this.isRefused = false;
    for (const key of this.#waiters.keys()) this.#wake(key);
  }

  #wake(key: string): void {
    for (const check of this.#waiters.get(key) ?? []) check();
  }

  /** Notifies the listeners, once for all the changes that arrive in one tick. */
  #notify(keys: string[]): void {
    const changed = this.#changed ?? new Set();
    for (const key of keys) changed.add(key);
    if (this.#changed) return;
    this.#changed = changed;
    queueMicrotask(() => {
      this.#changed = undefined;
      for (const listener of this.#listeners) listener(changed);
    });
  }
}

function fingerprint(value: unknown): string | undefined {
  return JSON.stringify(value, (_key, part: unknown) => {
    if (part instanceof Map || part instanceof Set) return [...part];
    return typeof part === "bigint" ? String(part) : part;
  });
}
