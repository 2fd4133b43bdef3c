// Leader election on a Lease, with client-go's semantics.

import { addAbortListener } from "node:events";
import { messageOf } from "@podwire/shared/system/text";
import type { Store } from "../store/index.ts";
import { pause, unlessAborted } from "../store/waiting.ts";
import { candidateFor } from "./lease.ts";
import type { Logger } from "./log.ts";

/** client-go's defaults. A leader steps down at its renew deadline, well before another may take over. */
const DEFAULT_TIMING = { leaseSeconds: 15, standDownMs: 10_000, retryMs: 2000 };
const RELEASE_TIMEOUT_MS = 3000;

/**
 * Runs `work` whenever this process is the leader, until `signal` aborts or `work` ends of its own accord. The signal
 * that `work` gets aborts when leadership is lost. There is no fencing: for a moment, two may both believe they lead.
 */
export async function lead(
  store: Store,
  identity: string,
  log: Logger,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<void>,
  { leaseSeconds, standDownMs, retryMs } = DEFAULT_TIMING,
): Promise<void> {
  const lease = candidateFor(store, identity, leaseSeconds);
  let claiming: Promise<unknown> | undefined;
  let lastLogged = "";

  function logOnce(level: "info" | "warn", message: string): void {
    if (message !== lastLogged) log[level](message);
    lastLogged = message;
  }

  /** Tries to acquire or renew the Lease. Returns its holder, or undefined if that is unknown. */
  async function claim(until: AbortSignal): Promise<string | undefined> {
    try {
      const attempt = lease.claim();
      claiming = attempt;
      const holder = await unlessAborted(attempt, until);
      if (holder) logOnce("info", holder === identity ? `leading as ${identity}` : `standing by: ${holder} leads`);
      return holder;
    } catch (error) {
      if (!until.aborted) logOnce("warn", `cannot claim the leader's Lease: ${messageOf(error)}`);
      return undefined;
    }
  }

  /**
   * Renews the Lease until `term` aborts, and aborts it when leadership is lost. Time counts from before each claim was
   * sent.
   */
  async function renew(term: AbortController, claimedAt: number): Promise<void> {
    const standDownAfter = (from: number): NodeJS.Timeout =>
      setTimeout(
        () => {
          logOnce("warn", `standing down: the Lease was not renewed for ${standDownMs / 1000} s`);
          term.abort();
        },
        Math.max(0, from + standDownMs - performance.now()),
      );
    let timer = standDownAfter(claimedAt);
    for (await pause(retryMs, term.signal); !term.signal.aborted; await pause(retryMs, term.signal)) {
      const sentAt = performance.now();
      const holder = await claim(term.signal);
      if (!holder) continue;
      clearTimeout(timer);
      if (holder === identity) timer = standDownAfter(sentAt);
      else term.abort();
    }
    clearTimeout(timer);
  }

  try {
    while (!signal.aborted) {
      const sentAt = performance.now();
      if ((await claim(signal)) === identity) {
        const term = new AbortController();
        using _stopping = addAbortListener(signal, () => term.abort());
        const renewing = renew(term, sentAt);
        try {
          await work(term.signal);
          if (!term.signal.aborted) return;
        } catch (error) {
          if (!term.signal.aborted) throw error;
          log.debug(`work ended with its term: ${messageOf(error)}`);
        } finally {
          term.abort();
          await renewing;
        }
      }
      await pause(retryMs * (0.75 + Math.random() / 4), signal);
    }
  } finally {
    // Wait for a claim in flight, which would otherwise undo the release.
    const releasing = Promise.allSettled([claiming]).then(lease.release);
    await unlessAborted(releasing, AbortSignal.timeout(RELEASE_TIMEOUT_MS)).catch((error: unknown) =>
      log.warn(`cannot release the leader's Lease, so it will expire: ${messageOf(error)}`),
    );
  }
}
