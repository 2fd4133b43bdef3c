import { messageOf } from "@podwire/shared/system/text";

/** A mistake in what the user typed or configured. The command exits with 2. */
export class UsageError extends Error {}

/** Runs `action`, and makes what it throws a mistake in `source`: a flag, a variable or a place in a file. */
export function blaming<T>(source: string | undefined, action: () => T): T {
  try {
    return action();
  } catch (cause) {
    throw new UsageError(`${source}: ${messageOf(cause)}`, { cause });
  }
}
