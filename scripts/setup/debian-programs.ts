// Debian's builds of programs, each unpacked with all its libraries from the mirror that this machine's apt uses. That
// needs no privilege, starts no service, and changes nothing of the system's.
import { existsSync, globSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";
import { CACHE, cachedFolder } from "./cache.ts";
import { privateApt } from "./debian.ts";

export interface Programs {
  /** Of its folder in the cache. */
  name: string;
  release: string;
  packages: string[];
}

const [TRIPLET, LOADER] =
  process.arch === "x64"
    ? ["x86_64-linux-gnu", "ld-linux-x86-64.so.2"]
    : ["aarch64-linux-gnu", "ld-linux-aarch64.so.1"];

/** The command line that runs one of them, given by its path below the root. */
export function commandOf({ name }: Programs, path: string): string[] {
  const root = join(CACHE, name);
  // FRR keeps its libraries in a folder of its own.
  const libraries = [`lib/${TRIPLET}`, `usr/lib/${TRIPLET}`, `usr/lib/${TRIPLET}/frr`].map((folder) =>
    join(root, folder),
  );
  const loader = libraries.map((folder) => join(folder, LOADER)).find((file) => existsSync(file));
  if (!loader) throw new Error(`${name} is missing; npm test fetches it, on a machine with a Debian mirror`);
  return [loader, "--library-path", libraries.join(":"), join(root, path)];
}

/** Fetches them if they are missing. A failure is reported, and then fails only the tests that need them. */
export async function providePrograms({ name, release, packages }: Programs): Promise<void> {
  if (existsSync(join(CACHE, name))) return;
  console.error(`Unpacking ${packages.join(", ")} of Debian ${release} into ${join(CACHE, name)}.`);
  await cachedFolder(name, async (root, scratch) => {
    const options = await privateApt(scratch, release);
    await execa("apt-get", [...options, "-qq", "install", "--download-only", "--no-install-recommends", ...packages]);
    for (const archive of globSync("cache/archives/*.deb", { cwd: scratch })) {
      await execa("dpkg-deb", ["--extract", join(scratch, archive), root]);
    }
  }).catch((error) => console.error(`Cannot fetch that: ${messageOf(error)}`));
}
