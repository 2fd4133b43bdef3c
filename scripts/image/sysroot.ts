// The pinned Debian packages of one architecture, unpacked. Nothing in the image comes from the builder's own system.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { cachedFolder } from "../setup/cache.ts";
import { debianMirror } from "../setup/debian.ts";
import { ARCHITECTURES, type Architecture, HOST_ARCHITECTURE } from "./architectures.ts";
import pins from "./debian-packages.json" with { type: "json" };
import { sha256 } from "./digest.ts";
import { locate } from "./programs.ts";

/** A Debian package. `path` is below a mirror's URL, and `source` names its source package. */
export type Pin = Record<"name" | "architecture" | "version" | "source" | "path" | "sha256", string>;

export interface Sysroot {
  architecture: Architecture;
  /** Holds a folder for each package, by its name. */
  directory: string;
  packages: Pin[];
}

/** A shared library, under the name that programs ask for. */
export interface Library {
  name: string;
  path: string;
  from: Pin;
}

export const DEBIAN_RELEASE = pins.release;

export async function sysrootOf(architecture: Architecture): Promise<Sysroot> {
  const packages = pins.packages.filter((pin) => pin.architecture === architecture);
  const key = sha256(...packages.map((pin) => pin.sha256)).slice(0, 12);
  const directory = await cachedFolder(`sysroot-${architecture}-${key}`, async (folder, scratch) => {
    const mirror = await debianMirror();
    for (const pin of packages) {
      const archive = join(scratch, `${pin.name}.deb`);
      await download(pin, mirror, archive);
      await execa("dpkg-deb", ["--extract", archive, join(folder, pin.name)]);
    }
  });
  return { architecture, directory, packages };
}

async function download(pin: Pin, mirror: string, output: string): Promise<void> {
  const flags = ["--silent", "--show-error", "--fail", "--location", "--globoff", "--retry", "3", "--max-time", "300"];
  const args = [...flags, "--write-out", "%{http_code}", "--output", output, "--url", `${mirror}${pin.path}`];
  const { failed, stdout: status, stderr } = await execa("curl", args, { reject: false });
  const what = `${pin.name} ${pin.version} for ${pin.architecture}`;
  if (status === "404" || status === "410") {
    throw new Error(
      `the Debian mirror no longer has ${what}; run npm run release:pins and commit the result, ` +
        "or, to rebuild an old commit, set DEBIAN_MIRROR to a snapshot of Debian from that commit's date",
    );
  }
  if (failed) throw new Error(`cannot download ${what}: ${stderr}; check the network, or set DEBIAN_MIRROR`);
  if (sha256(readFileSync(output)) !== pin.sha256) {
    throw new Error(`the mirror's copy of ${what} does not have the pinned SHA-256; set DEBIAN_MIRROR to another`);
  }
}

function libraryFolders({ architecture, directory }: Sysroot, pin: Pin): string[] {
  return ["lib", "usr/lib"].map((lib) => join(directory, pin.name, lib, ARCHITECTURES[architecture].triplet));
}

export function findLibrary(sysroot: Sysroot, name: string): Library {
  for (const from of sysroot.packages) {
    const folder = libraryFolders(sysroot, from).find((folder) => existsSync(join(folder, name)));
    if (folder) return { name, path: join(folder, name), from };
  }
  throw new Error(`no pinned package has ${name}; add its package to scripts/pins.ts, and run npm run release:pins`);
}

/** The command that starts a program of the sysroot's architecture on its libraries, emulated if need be. */
export function launcherOf(sysroot: Sysroot): string[] {
  const { qemu, loader } = ARCHITECTURES[sysroot.architecture];
  const folders = sysroot.packages.flatMap((pin) => libraryFolders(sysroot, pin));
  const emulator = sysroot.architecture === HOST_ARCHITECTURE ? [] : [locate(qemu)];
  return [...emulator, findLibrary(sysroot, loader).path, "--library-path", folders.join(":")];
}

/** Runs the pinned patchelf, which edits files of any architecture, and gives the lines that it prints. */
export async function patchelf(...args: string[]): Promise<string[]> {
  const sysroot = await sysrootOf(HOST_ARCHITECTURE);
  const [program, ...prefix] = [...launcherOf(sysroot), join(sysroot.directory, "patchelf/usr/bin/patchelf")];
  return (await execa(program, [...prefix, ...args], { lines: true })).stdout;
}

/** Every library that an executable needs, at any depth, by name. The loader is one, since libc needs it. */
export async function neededLibraries(sysroot: Sysroot, executable: string): Promise<Library[]> {
  const names = new Set(await patchelf("--print-needed", executable));
  for (const name of names) {
    for (const next of await patchelf("--print-needed", findLibrary(sysroot, name).path)) names.add(next);
  }
  return [...names].sort().map((name) => findLibrary(sysroot, name));
}
