import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { execa } from "execa";
import { readLoader } from "../../controller/agent/install/executable-elf.ts";
import { LIBRARIES } from "../../controller/agent/install/executable-libraries.ts";
import { addFile, librariesOf, locate } from "./programs.ts";

/** Lays out the image's file system in `root`. */
export async function stageRoot(root: string, executable: string): Promise<void> {
  await addPodwire(root, executable);
  mkdirSync(join(root, "etc"));
  writeFileSync(join(root, "etc/nsswitch.conf"), "hosts: files dns\n");
}

/** Binds the executable to a private folder of libraries, which the agent carries to the host along with it. */
async function addPodwire(root: string, executable: string): Promise<void> {
  const loader = readLoader(executable);
  if (!loader) throw new Error(`${executable} is not a dynamically linked executable; run npm run build`);
  const libraries = await librariesOf(executable);
  const digest = createHash("sha256");
  for (const library of libraries) digest.update(readFileSync(library));
  const folder = join(LIBRARIES, digest.digest("hex").slice(0, 16));
  for (const library of libraries) addFile(library, join(root, "usr/bin", folder, basename(library)));

  const target = join(root, "usr/bin/podwire");
  addFile(executable, target);
  const patchelf = locate("patchelf");
  // RPATH, unlike RUNPATH, also covers what the libraries need, and wins over the runtime's LD_LIBRARY_PATH.
  await execa(patchelf, ["--force-rpath", "--set-rpath", `$ORIGIN/${folder}`, target]);
  await execa(patchelf, ["--set-interpreter", join("/usr/bin", folder, basename(loader.path)), target]);
}
