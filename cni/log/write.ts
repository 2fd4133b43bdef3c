import { appendFileSync, mkdirSync, renameSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import pino from "pino";

export interface Line {
  level: "info" | "warn" | "error";
  message: string;
}

const LIMIT_BYTES = 2 ** 20;
const LIMIT_TEXT = 2000;

/** Appends to `path`, which moves to `path`.1 when it is full. */
export function writeLog(path: string, context: Record<string, string | undefined>, lines: Line[]): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  // Another call may have moved it first.
  unless(["ENOENT"], () => statSync(path).size >= LIMIT_BYTES && renameSync(path, `${path}.1`));
  const base = Object.fromEntries(Object.entries(context).map(([key, text]) => [key, text?.slice(0, LIMIT_TEXT)]));
  const log = pino(
    { base, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    { write: (line) => appendFileSync(path, line) },
  );
  for (const { level, message } of lines) log[level](message.slice(0, LIMIT_TEXT));
}
