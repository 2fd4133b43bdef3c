// Whether an agent runs on this node. It shows that by a lock on its state directory, which the kernel drops with it.

import { existsSync } from "node:fs";
import { unless } from "@podwire/shared/system/libc";
import { holdShared, LockTimeout, withLock } from "@podwire/shared/system/lock";

/** How long to wait for an agent that has been told to stop. */
const STOPPING_MS = 5000;

/** Takes the lock. A state directory that cannot be opened is reported by the first reconcile. */
export function markAgentRunning(stateDir: string): void {
  unless(["ENOENT", "ENOTDIR", "EACCES"], () => holdShared(stateDir));
}

export async function refuseIfAgentRuns(stateDir: string): Promise<void> {
  if (!existsSync(stateDir)) return;
  await withLock(stateDir, () => {}, STOPPING_MS).catch((cause: unknown) => {
    if (!(cause instanceof LockTimeout)) throw cause;
    throw new Error(`an agent is running with ${stateDir}, so nothing was removed; stop it first`, { cause });
  });
}
