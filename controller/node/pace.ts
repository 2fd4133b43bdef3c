/** Holds recurring work to a share of the time, however long it takes in a large cluster and however often it is asked for. */
export class Pace {
  readonly #restFactor: number;
  #dueAt = 0;

  /** After each run comes a rest `restFactor` times as long. */
  constructor(restFactor: number) {
    this.#restFactor = restFactor;
  }

  get isDue(): boolean {
    return performance.now() >= this.#dueAt;
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    const started = performance.now();
    try {
      return await work();
    } finally {
      const ended = performance.now();
      this.#dueAt = ended + (ended - started) * this.#restFactor;
    }
  }
}
