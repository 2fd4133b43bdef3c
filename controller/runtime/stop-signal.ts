/**
 * How long a graceful shutdown may take before the process exits anyway. Under the manifests, a kubelet kills it
 * sooner.
 */
const TIMEOUT_MS = 20_000;

/** A signal that aborts on SIGTERM or SIGINT. A process that then fails to stop is ended. */
export function stopSignal(): AbortSignal {
  const stopping = new AbortController();
  const stop = (): void => {
    stopping.abort();
    setTimeout(() => {
      process.stderr.write(`podwire: still busy ${TIMEOUT_MS / 1000} s after being told to stop; exiting\n`);
      process.exit(1);
    }, TIMEOUT_MS).unref();
  };
  process.on("SIGTERM", stop).on("SIGINT", stop);
  return stopping.signal;
}

/** Keeps the process alive until `signal` aborts, which a signal handler alone does not. */
export async function untilStopped(signal: AbortSignal): Promise<void> {
  using _awake = setInterval(() => {}, 2 ** 30);
  if (!signal.aborted) await new Promise((resolve) => signal.addEventListener("abort", resolve));
}
