/** The most idle time that is credited to later runs, so that a short burst need not wait. */
const CREDIT_MS = 30_000;

/** Rate-limits recurring work to a share of wall time, however long a run takes and however often it is requested. */
export class RateLimiter {
  readonly #pauseFactor: number;
  readonly #maxPauseMs: number;
  readonly #now: () => number;
  #dueAt = Number.NEGATIVE_INFINITY;

  /** After each run, the next is due after a pause `pauseFactor` times as long, and `maxPauseMs` at most. */
  constructor(pauseFactor: number, { maxPauseMs = Infinity, now = (): number => performance.now() } = {}) {
    this.#pauseFactor = pauseFactor;
    this.#maxPauseMs = maxPauseMs;
    this.#now = now;
  }

  get isDue(): boolean {
    return this.#now() >= this.#dueAt;
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    const started = this.#now();
    try {
      return await work();
    } finally {
      // A run that could not wait for its turn replaces the debt, which would otherwise grow without bound.
      const from = Math.min(started, Math.max(this.#dueAt, started - CREDIT_MS));
      const ended = this.#now();
      this.#dueAt = Math.min(from + (ended - started) * (this.#pauseFactor + 1), ended + this.#maxPauseMs);
    }
  }
}
