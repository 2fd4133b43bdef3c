const SLICE_MS = 2;

let endsAt = 0;

/** Awaited in a long computation, it lets the daemon's other work run every few milliseconds. */
export function giveWay(): Promise<void> | undefined {
  if (performance.now() < endsAt) return undefined;
  return new Promise(setImmediate).then(() => {
    endsAt = performance.now() + SLICE_MS;
  });
}
