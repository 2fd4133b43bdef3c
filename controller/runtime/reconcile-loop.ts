import { addAbortListener } from "node:events";
import { messageOf } from "@podwire/shared/system/text";
import { Counter, Gauge, Histogram, type Registry } from "prom-client";
import { backoff, pause } from "../store/waiting.ts";
import type { Logger } from "./log.ts";
import { detailsOf } from "./log.ts";

const MAX_RETRY_MS = 5000;
/** How long a change waits, at most, while some other work keeps failing. */
const MAX_DEAF_MS = 500;
/** Far longer than any pass, whose every request has a deadline. */
const STUCK_MS = 10 * 60_000;

/** Runs one pass at a time: when woken, when a pass has failed, and on a timer. */
export class ReconcileLoop {
  /** Why the last pass failed. */
  failure: string | undefined;
  #woken = new AbortController();
  #passStarted: number | undefined;
  readonly #log: Logger;
  readonly #failures: Counter;
  readonly #seconds: Histogram;
  readonly #succeeded: Gauge;

  /** `name` goes into the names of its metrics. */
  constructor(name: string, registry: Registry, log: Logger) {
    const metric = (suffix: string, help: string) => ({
      name: `podwire_${name}_${suffix}`,
      help,
      registers: [registry],
    });
    this.#log = log;
    this.#failures = new Counter(metric("failures_total", "Passes that left work undone."));
    this.#seconds = new Histogram(metric("duration_seconds", "How long passes take."));
    this.#succeeded = new Gauge(metric("last_success_timestamp_seconds", "When a pass last succeeded."));
  }

  readonly wake = (): void => this.#woken.abort();

  /** Why the process should be restarted. */
  get stuck(): string | undefined {
    const running = performance.now() - (this.#passStarted ?? Infinity);
    return running > STUCK_MS ? `a pass has run for ${Math.round(running / 1000)} s` : undefined;
  }

  /** `pass` gives the milliseconds until it should run again unasked. */
  async run(pass: () => Promise<number>, signal: AbortSignal): Promise<void> {
    using _stopping = addAbortListener(signal, this.wake);
    for (let failures = 0; !signal.aborted; ) {
      this.#woken = new AbortController();
      const stopTimer = this.#seconds.startTimer();
      this.#passStarted = performance.now();
      let restMs: number;
      try {
        restMs = await pass();
        if (this.failure) this.#log.info("recovered");
        this.failure = undefined;
        this.#succeeded.setToCurrentTime();
        failures = 0;
      } catch (error) {
        if (messageOf(error) !== this.failure) this.#log.error(detailsOf(error), `${messageOf(error)}; trying again`);
        this.failure = messageOf(error);
        this.#failures.inc();
        restMs = backoff(failures++, MAX_RETRY_MS);
        // A pass that fails by its own changes would otherwise wake itself without end.
        await pause(Math.min(restMs, 20 * failures, MAX_DEAF_MS), signal);
      }
      this.#passStarted = undefined;
      stopTimer();
      await pause(restMs, this.#woken.signal);
      // Lets the changes that came together be seen together.
      await new Promise(setImmediate);
    }
  }
}
