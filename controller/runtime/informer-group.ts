import type { Kind, StoredObject } from "../api/object.ts";
import type { Store } from "../store/index.ts";
import { Informer, type InformerOptions } from "./informer.ts";
import type { Logger } from "./log.ts";

/** Informers that run together, and count as synced once all are. */
export class InformerGroup {
  readonly #all: Pick<Informer<unknown>, "run" | "synced" | "problem" | "isFailing">[] = [];
  readonly #store: Store;
  readonly #log: Logger;
  readonly #onChange: (() => void) | undefined;

  constructor(store: Store, log: Logger, onChange?: () => void) {
    this.#store = store;
    this.#log = log;
    this.#onChange = onChange;
  }

  protected add<T>(
    kind: Kind,
    read: (object: StoredObject) => T | undefined,
    options: Pick<InformerOptions<T>, "fields" | "optional"> = {},
  ): Informer<T> {
    const informer = new Informer(this.#store, kind, { ...options, read, onChange: this.#onChange, log: this.#log });
    this.#all.push(informer);
    return informer;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all(this.#all.map((informer) => informer.run(signal)));
  }

  /** Whether every cache has synced. Before that, an object's absence means nothing. */
  get synced(): boolean {
    return this.#all.every((informer) => informer.synced);
  }

  /** Why one of them failed at its last try. */
  get failure(): string | undefined {
    return this.#all.find((informer) => informer.isFailing)?.problem;
  }

  /** Why one of them is not watching the store now. */
  get problem(): string | undefined {
    return this.#all.find((informer) => informer.problem)?.problem;
  }
}
