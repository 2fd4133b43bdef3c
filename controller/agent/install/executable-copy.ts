import { lstatSync, renameSync, rmSync } from "node:fs";
import { open, stat, writeFile } from "node:fs/promises";
import type { Patch } from "./executable-elf.ts";

const CHUNK_BYTES = 1024 * 1024;
const MODE = 0o755;

export interface Copy {
  source: string;
  target: string;
  patches?: Patch[];
}

/** A path, and how it looked when it was known to be right. */
export interface Seen {
  path: string;
  look: string | undefined;
}

export function see(path: string): Seen {
  const found = lstatSync(path, { throwIfNoEntry: false });
  return { path, look: found && `${found.ino} ${found.size} ${found.mode} ${found.ctimeMs}` };
}

export const temporaryOf = (target: string): string => `${target}.tmp`;

/**
 * Makes the target an executable copy, unless it is one already. A rename puts it in place, so the old file may be
 * running, and a full disk or a power cut leaves the old file whole.
 */
export async function ensureCopy(copy: Copy): Promise<Seen> {
  const temporary = temporaryOf(copy.target);
  rmSync(temporary, { force: true });
  const before = see(copy.target);
  if (await isInPlace(copy)) return before;
  try {
    await using file = await open(temporary, "wx");
    await writeFile(file, content(copy));
    await file.chmod(MODE);
    await file.sync();
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  }
  renameSync(temporary, copy.target);
  return see(copy.target);
}

async function isInPlace(copy: Copy): Promise<boolean> {
  const found = lstatSync(copy.target, { throwIfNoEntry: false });
  if (!found?.isFile() || (found.mode & 0o7777) !== MODE || found.size !== (await sizeOf(copy))) return false;
  await using file = await open(copy.target);
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  for await (const chunk of content(copy)) {
    const { bytesRead } = await file.read(buffer, 0, chunk.length);
    if (!chunk.equals(buffer.subarray(0, bytesRead))) return false;
  }
  return true;
}

async function sizeOf({ source, patches = [] }: Copy): Promise<number> {
  return Math.max((await stat(source)).size, ...patches.map(({ offset, bytes }) => offset + bytes.length));
}

/** What the target should hold, through one buffer: a chunk is only good until the next is asked for. */
async function* content(copy: Copy): AsyncGenerator<Buffer> {
  await using file = await open(copy.source);
  const size = await sizeOf(copy);
  const buffer = Buffer.alloc(CHUNK_BYTES);
  for (let start = 0; start < size; start += CHUNK_BYTES) {
    const chunk = buffer.subarray(0, size - start);
    await file.read(chunk, 0, chunk.length, start);
    for (const { offset, bytes } of copy.patches ?? []) {
      if (offset + bytes.length > start) bytes.copy(chunk, Math.max(offset - start, 0), Math.max(start - offset, 0));
    }
    yield chunk;
  }
}
