import { closeSync, openSync, readSync, writeSync } from "node:fs";
import { hasCode } from "./libc.ts";
import { sleepSync } from "./sleep.ts";

/** Thrown when an input is larger than its stated limit. */
export class TooLarge extends Error {}

const CHUNK_BYTES = 64 * 1024;

/** Reads a descriptor to its end as text, and stops as soon as it passes `limit` bytes. `what` names it in errors. */
export function readText(fd: number, limit: number, what: string): string {
  const chunks: Buffer[] = [];
  for (let total = 0; ; ) {
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    const length = whenReady(() => readSync(fd, chunk, 0, chunk.length, null));
    if (length === 0) return decodeText(Buffer.concat(chunks));
    total += length;
    if (total > limit) throw new TooLarge(`${what} is larger than the limit of ${limit / 2 ** 20} MiB`);
    chunks.push(chunk.subarray(0, length));
  }
}

/** The same for a file. */
export function readTextFile(path: string, limit: number, what: string): string {
  const fd = openSync(path, "r");
  try {
    return readText(fd, limit, what);
  } finally {
    closeSync(fd);
  }
}

/** Writes all of `text`, without the cost of setting up a stream. */
export function writeText(fd: number, text: string): void {
  const bytes = Buffer.from(text);
  for (let at = 0; at < bytes.length; ) at += whenReady(() => writeSync(fd, bytes, at));
}

/** Text as editors save it: UTF-8 or UTF-16 of either byte order, with or without a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes;
  const even = bytes.length > 0 && bytes.length % 2 === 0;
  // Without a mark, UTF-16 shows as a zero byte beside the first character, which is ASCII in all our formats.
  const little = even && ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0));
  const big = even && ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0));
  const text = big ? Buffer.from(bytes).swap16().toString("utf16le") : bytes.toString(little ? "utf16le" : "utf8");
  return text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
}

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

function whenReady(transfer: () => number): number {
  for (;;) {
    try {
      return transfer();
    } catch (error) {
      // A parent may hand over a non-blocking pipe.
      if (!hasCode(error, "EAGAIN")) throw error;
      sleepSync(1);
    }
  }
}
