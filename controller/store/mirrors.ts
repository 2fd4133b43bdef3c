import type { Logger } from "../daemon/log.ts";
import { Mirror, type MirrorOptions } from "./mirror.ts";
import type { Kind, Store, StoredObject } from "./port.ts";

/** Mirrors that are run, and waited for, together. */
export class Mirrors {
  readonly #all: Pick<Mirror<unknown>, "run" | "synced" | "problem">[] = [];
  readonly #store: Store;
  readonly #log: Logger;
  readonly #onChange: () => void;

  constructor(store: Store, log: Logger, onChange: () => void) {
    this.#store = store;
    this.#log = log;
    this.#onChange = onChange;
  }

  protected add<T>(
    kind: Kind,
    read: (object: StoredObject) => T | undefined,
    options: Pick<MirrorOptions<T>, "fields" | "optional"> = {},
  ): Mirror<T> {
    const mirror = new Mirror(this.#store, kind, { ...options, read, onChange: this.#onChange, log: this.#log });
    this.#all.push(mirror);
    return mirror;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all(this.#all.map((mirror) => mirror.run(signal)));
  }

  /** Whether each has listed once. Before that, an object's absence means nothing. */
  get synced(): boolean {
    return this.#all.every((mirror) => mirror.synced);
  }

  /** Why one of them is not following the store now. */
  get problem(): string | undefined {
    return this.#all.find((mirror) => mirror.problem)?.problem;
  }
}
