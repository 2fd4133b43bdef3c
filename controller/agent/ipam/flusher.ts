import type { AddressStore } from "@podwire/cni";
import { messageOf } from "@podwire/shared/system/text";

/**
 * The delay before a conntrack flush: long enough for DELs to share a flush, and for one that flushes a small table
 * itself to have done so.
 */
const MIN_DELAY_MS = 200;
/** A flush is followed by a pause this many times as long, so that a large table costs a fifth of the time at most. */
const PAUSE_FACTOR = 4;

/** Flushes conntrack for freed addresses in the background, outside the store's lock and the agent's reconcile. */
export class ConntrackFlusher {
  readonly #store: AddressStore;
  #timer: NodeJS.Timeout | undefined;
  #isRunning = false;
  #isWanted = false;
  #dueAt = 0;

  constructor(store: AddressStore) {
    this.#store = store;
  }

  request(): void {
    this.#isWanted = true;
    if (this.#isRunning) return;
    this.#timer ??= setTimeout(() => this.#run(), Math.max(MIN_DELAY_MS, this.#dueAt - performance.now()));
  }

  close(): void {
    this.#isWanted = false;
    clearTimeout(this.#timer);
  }

  async #run(): Promise<void> {
    [this.#timer, this.#isWanted, this.#isRunning] = [undefined, false, true];
    const started = performance.now();
    await this.#store.flushConntrack().catch((error: unknown) => {
      this.#store.liveness.conntrack?.warn(`conntrack flush failed: ${messageOf(error)}`);
    });
    const ended = performance.now();
    this.#dueAt = ended + (ended - started) * PAUSE_FACTOR;
    this.#isRunning = false;
    if (this.#isWanted) this.request();
  }
}
