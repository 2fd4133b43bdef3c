import { eventually } from "../../support/eventually.ts";

/** How long a change may take to show on an emulated machine. */
export const SLOW_MS = 300_000;

/** As `eventually`, for longer, and seldom enough that asking does not starve the machine. */
export const patiently = <T>(check: () => T | Promise<T>, timeoutMs = SLOW_MS): Promise<T> =>
  eventually(check, timeoutMs, 3000);
