import { setTimeout as pause } from "node:timers/promises";

/** By how much every wait is longer, on an emulated machine. */
export const SLOWNESS = Number(process.env.TEST_SLOWNESS ?? 1);

/** Retries `check` until it neither throws nor returns false, and gives its result. At the timeout it fails as it last did. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = 15_000, maxPauseMs = 250): Promise<T> {
  const deadline = performance.now() + timeoutMs * SLOWNESS;
  for (let wait = maxPauseMs / 25; ; wait = Math.min(wait * 1.5, maxPauseMs)) {
    try {
      const result = await check();
      if (result === false) throw new Error(`still false after ${timeoutMs} ms: ${check}`);
      return result;
    } catch (error) {
      if (performance.now() > deadline) throw error;
    }
    await pause(wait * SLOWNESS);
  }
}
