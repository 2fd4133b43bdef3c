/** The most idle time that is credited to later runs, so that a short burst need not wait. */
const CREDIT_MS = 30_000;

/** Rate-limits recurring work to a share of wall time, however long a run takes and however often it is requested. */
export class RateLimiter {
  readonly #pauseFactor: number;
  readonly #now: () => number;
  #dueAt = Number.NEGATIVE_INFINITY;

  /** After each run, the next is due after a pause `pauseFactor` times as long. */
  constructor(pauseFactor: number, now = (): number => performance.now()) {
    this.#pauseFactor = pauseFactor;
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
      this.#dueAt = from + (this.#now() - started) * (this.#pauseFactor + 1);
    }
  }
}
