import { closeSync, openSync } from "node:fs";
import { flock, hasCode } from "./libc.ts";

const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;
const TIMEOUT_MS = 30_000;
/** The backoff, as a share of the wait so far. Many waiters that polled faster would take the CPU from the holder. */
const PAUSE_SHARE = 0.25;
const MAX_PAUSE_MS = 200;

/** Thrown when another process has held a lock for too long. */
export class LockTimeout extends Error {}

/**
 * Runs `action` under an exclusive flock on `path`, a file or directory that exists. The kernel drops the lock with
 * its holder, so a crash leaves none behind. It polls, so that a daemon keeps serving and a frozen holder is named.
 */
export async function withLock<T>(path: string, action: () => T, timeoutMs = TIMEOUT_MS): Promise<T> {
  for (let waited = 0; ; ) {
    // Opened for each try: the holder may remove the path, and a lock on what was there would exclude nobody.
    const fd = openSync(path, "r");
    try {
      if (tryLock(fd)) return action();
    } finally {
      closeSync(fd);
    }
    if (waited > timeoutMs) {
      throw new LockTimeout(`${path} has been locked for ${timeoutMs / 1000} s; find its holder with lslocks`);
    }
    const pause = Math.min(1 + Math.floor(waited * PAUSE_SHARE), MAX_PAUSE_MS);
    await new Promise((resolve) => setTimeout(resolve, pause));
    waited += pause;
  }
}

/** Holds a shared flock on `path` until the process ends, if nobody has an exclusive one. */
export function holdShared(path: string): void {
  tryLock(openSync(path, "r"), LOCK_SH);
}

function tryLock(fd: number, kind = LOCK_EX): boolean {
  try {
    flock(fd, kind | LOCK_NB);
    return true;
  } catch (error) {
    if (hasCode(error, "EAGAIN", "EINTR")) return false;
    throw error;
  }
}
