import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { ensureCopy, type Seen } from "./executable-copy.ts";
import { readLoader } from "./executable-elf.ts";

/**
 * The image's executable has its loader and libraries beside it, in `LIBRARIES/<digest of them all>`. Each release
 * names its own folder, so renaming the executable into place switches everything at once.
 */
export const LIBRARIES = ".podwire-libraries";

/** Copies an executable, after any libraries of its own. */
export async function copyWithLibraries(source: string, target: string): Promise<Seen[]> {
  const loader = readLoader(source);
  const incoming = digestIn(loader?.path);
  if (!loader || !incoming) return [await ensureCopy({ source, target })];

  const outgoing = digestIn(unless(["ENOENT"], () => readLoader(target))?.path);
  const root = join(dirname(target), LIBRARIES);
  const from = dirname(loader.path);
  const to = join(root, incoming);
  const copies = [
    ...readdirSync(from).map((name) => ({ source: join(from, name), target: join(to, name) })),
    // Libraries are found relative to the executable, but the kernel needs the loader's absolute path.
    { source, target, patches: loader.moveTo(join(to, basename(loader.path))) },
  ];
  mkdirSync(to, { recursive: true });
  const seen: Seen[] = [];
  for (const copy of copies) seen.push(await ensureCopy(copy));

  // The outgoing libraries stay for now, because a call that began just before the rename has yet to load them.
  for (const digest of readdirSync(root)) {
    if (digest !== incoming && digest !== outgoing) rmSync(join(root, digest), { recursive: true });
  }
  return seen;
}

/** The digest in the path of a bundled loader. Undefined for the system's loader. */
function digestIn(loader: string | undefined): string | undefined {
  const [parent, digest] = loader?.split("/").slice(-3) ?? [];
  return parent === LIBRARIES ? digest : undefined;
}
