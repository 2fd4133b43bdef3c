/** Rest that was not needed counts towards later runs, up to this much, so that a few in a row need not wait. */
const CREDIT_MS = 30_000;

/** Holds recurring work to a share of the time, however long it takes in a large cluster and however often it is asked for. */
export class RateLimiter {
  readonly #restFactor: number;
  readonly #now: () => number;
  #dueAt = Number.NEGATIVE_INFINITY;

  /** Each run is paid for with a rest `restFactor` times as long. */
  constructor(restFactor: number, now = (): number => performance.now()) {
    this.#restFactor = restFactor;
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
      this.#dueAt = from + (this.#now() - started) * (this.#restFactor + 1);
    }
  }
}
