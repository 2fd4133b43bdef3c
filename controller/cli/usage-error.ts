/** A mistake in what the user typed or configured. The command exits with 2. */
export class UsageError extends Error {}
