// Archives whose bytes follow from their files' names and contents alone: no time, owner, umask or directory order.
import { lstatSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { promisify } from "node:util";
import { gzip as gzipWithCallback } from "node:zlib";
import { pack } from "tar-stream";

export type Entry =
  | { type: "file"; name: string; content: Buffer; executable?: boolean }
  | { type: "symlink"; name: string; linkname: string }
  | { type: "directory"; name: string };

/** Not 0, which makes GNU tar warn of each file. */
const MTIME = new Date("2000-01-01T00:00:00Z");

export const file = (name: string, content: Buffer | string): Entry => ({
  type: "file",
  name,
  content: typeof content === "string" ? Buffer.from(content) : content,
});

/** Everything below a directory, each folder before what it holds. */
export function entriesIn(root: string): Entry[] {
  const found = readdirSync(root, { recursive: true, withFileTypes: true });
  const names = found.map((entry) => relative(root, join(entry.parentPath, entry.name)));
  return names.sort().map((name) => {
    const path = join(root, name);
    const stats = lstatSync(path);
    if (stats.isDirectory()) return { type: "directory", name: `${name}/` };
    if (stats.isSymbolicLink()) return { type: "symlink", name, linkname: readlinkSync(path) };
    return { type: "file", name, content: readFileSync(path), executable: (stats.mode & 0o100) !== 0 };
  });
}

export async function tar(entries: Entry[]): Promise<Buffer> {
  const archive = pack();
  for (const entry of entries) {
    if (entry.type !== "file") archive.entry({ ...entry, mtime: MTIME, mode: 0o755 });
    else archive.entry({ name: entry.name, mtime: MTIME, mode: entry.executable ? 0o755 : 0o644 }, entry.content);
  }
  archive.finalize();
  return Buffer.concat((await Array.fromAsync(archive)) as Buffer[]);
}

/** Runs on another thread. Large chunks let it go on while this one is busy. */
export const gzip = (bytes: Buffer): Promise<Buffer> => promisify(gzipWithCallback)(bytes, { chunkSize: 64 << 20 });
