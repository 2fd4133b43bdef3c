import { addAbortListener } from "node:events";
import { messageOf } from "@podwire/shared/system/text";
import { Counter, Gauge, Histogram, type Registry } from "prom-client";
import { backoff, pause } from "../store/waiting.ts";
import { detailsOf, type Logger } from "./log.ts";

const MAX_RETRY_MS = 5000;
/** The longest that a wake-up is delayed while reconciles keep failing. */
const MAX_WAKE_DELAY_MS = 500;
/** A reconcile that runs this long counts as stuck. Every request has a deadline, so none should come close. */
const STUCK_MS = 10 * 60_000;

/** Runs one reconcile at a time: when woken, with backoff after a failure, and when its requeue delay ends. */
export class ReconcileLoop {
  /** Why the last reconcile failed. */
  failure: string | undefined;
  #woken = new AbortController();
  #startedAt: number | undefined;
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
    this.#failures = new Counter(metric("failures_total", "Reconciles that failed."));
    this.#seconds = new Histogram(metric("duration_seconds", "How long reconciles take."));
    this.#succeeded = new Gauge(metric("last_success_timestamp_seconds", "When a reconcile last succeeded."));
  }

  readonly wake = (): void => this.#woken.abort();

  /** The reason to fail the liveness probe, if a reconcile is stuck. */
  get stuck(): string | undefined {
    const running = performance.now() - (this.#startedAt ?? Infinity);
    return running > STUCK_MS ? `a reconcile has run for ${Math.round(running / 1000)} s` : undefined;
  }

  /** Loops until `signal` aborts. `reconcile` returns its requeue delay in milliseconds. */
  async run(reconcile: () => Promise<number>, signal: AbortSignal): Promise<void> {
    using _stopping = addAbortListener(signal, this.wake);
    for (let failures = 0; !signal.aborted; ) {
      this.#woken = new AbortController();
      const stopTimer = this.#seconds.startTimer();
      this.#startedAt = performance.now();
      let requeueMs: number;
      try {
        requeueMs = await reconcile();
        if (this.failure) this.#log.info("recovered");
        this.failure = undefined;
        this.#succeeded.setToCurrentTime();
        failures = 0;
      } catch (error) {
        if (messageOf(error) !== this.failure) this.#log.error(detailsOf(error), `${messageOf(error)}; trying again`);
        this.failure = messageOf(error);
        this.#failures.inc();
        requeueMs = backoff(failures++, MAX_RETRY_MS);
        // Ignore wake-ups briefly, or a failing reconcile whose own writes wake it would hot-loop.
        await pause(Math.min(requeueMs, 20 * failures, MAX_WAKE_DELAY_MS), signal);
      }
      this.#startedAt = undefined;
      stopTimer();
      await pause(requeueMs, this.#woken.signal);
      // Yield once, so that watch events that arrived together share one reconcile.
      await new Promise(setImmediate);
    }
  }
}
