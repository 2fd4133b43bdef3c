import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { unless } from "./libc.ts";

/**
 * Replaces `path` so that a reader sees the old content or the new, never a part. The temporary file sits beside it,
 * because a rename cannot cross file systems, and ends in `.tmp`, so that no runtime takes it for a network config.
 */
export function writeAtomically(path: string, content: string, options: { flush?: boolean; mode?: number } = {}): void {
  const temporary = `${path}.tmp`;
  try {
    writeFileSync(temporary, content, { mode: 0o644, ...options });
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
}

/** The text of a file, or undefined if there is none. */
export function readIfPresent(path: string): string | undefined {
  return unless(["ENOENT"], () => readFileSync(path, "utf8"));
}

/** Writes atomically unless the file already holds `content`, and says whether it wrote. */
export function writeIfChanged(path: string, content: string, options: { flush?: boolean } = {}): boolean {
  if (readIfPresent(path) === content) return false;
  writeAtomically(path, content, options);
  return true;
}
