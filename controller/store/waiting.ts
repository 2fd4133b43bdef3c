import { addAbortListener } from "node:events";

/** Exponential backoff up to `maxMs`, with jitter so that nodes do not all retry at once. */
export function backoff(failures: number, maxMs: number): number {
  return Math.min(250 * 2 ** failures, maxMs) * (0.5 + Math.random() / 2);
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export async function pause(ms: number, signal: AbortSignal): Promise<void> {
  const { promise, resolve } = Promise.withResolvers<void>();
  using _timer = setTimeout(resolve, ms);
  using _listener = addAbortListener(signal, () => resolve());
  await promise;
}

/** Settles as `work` does, or rejects as soon as `signal` aborts. The work itself goes on. */
export async function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  const { promise, reject } = Promise.withResolvers<never>();
  using _listener = addAbortListener(signal, () => reject(signal.reason));
  return await Promise.race([work, promise]);
}
