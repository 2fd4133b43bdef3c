import { inspect } from "node:util";
import { isUnexpected } from "@podwire/shared/system/errors";
import { destination, type Logger, pino, stdTimeFunctions } from "pino";

export type { Logger };

/** A logger of JSON lines on stderr. It writes synchronously, so that none is lost at exit. */
export function createLog(level: string): Logger {
  return pino(
    {
      level,
      base: undefined,
      timestamp: stdTimeFunctions.isoTime,
      serializers: { err: (error) => inspect(error, { depth: 8 }) },
      formatters: { level: (label) => ({ level: label }) },
    },
    destination({ fd: 2, sync: true }),
  );
}

/** The log's fields for an error. One that is a fault in podwire comes with its stack and its causes. */
export function detailsOf(error: unknown): { err?: unknown } {
  return isUnexpected(error) ? { err: error } : {};
}
