import { existsSync, mkdirSync, mkdtempDisposableSync, renameSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";

/** Downloads and slow builds, which all checkouts share. Deleting it loses only time. */
export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "podwire");

/** The cache's folder of that name, filled on first use. It appears only once it is whole. */
export async function cachedFolder(
  name: string,
  fill: (folder: string, scratch: string) => Promise<void>,
): Promise<string> {
  const target = join(CACHE, name);
  if (existsSync(target)) return target;
  mkdirSync(CACHE, { recursive: true });
  using scratch = mkdtempDisposableSync(join(CACHE, ".unpack-"));
  const folder = join(scratch.path, "root");
  mkdirSync(folder);
  await fill(folder, scratch.path);
  // Another run may have been quicker.
  unless(["ENOTEMPTY"], () => renameSync(folder, target));
  return target;
}
