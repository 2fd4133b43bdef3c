import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { bundle } from "../build/bundle.ts";
import { buildExecutable } from "../build/executable.ts";
import type { Architecture } from "./architectures.ts";
import { nodeOf } from "./node.ts";
import { type NpmPackage, packagesOf } from "./npm-packages.ts";
import { strip } from "./strip.ts";
import { type Library, launcherOf, neededLibraries, type Sysroot, sysrootOf } from "./sysroot.ts";

export interface Bundles {
  directory: string;
  packages: NpmPackage[];
}

/** The executable for one architecture, and all that went into it or that it loads. */
export interface Build {
  executable: string;
  bundles: Bundles;
  /** The folder of its Node. */
  node: string;
  sysroot: Sysroot;
  libraries: Library[];
}

export async function bundleInto(work: string): Promise<Bundles> {
  const directory = join(work, "bundles");
  return { directory, packages: packagesOf(await bundle(directory)) };
}

/** Builds the executable below `work`, from pinned parts alone. */
export async function compile(bundles: Bundles, architecture: Architecture, work: string): Promise<Build> {
  const [sysroot, node] = [await sysrootOf(architecture), await nodeOf(architecture)];
  const folder = join(work, architecture);
  const [stripped, executable] = [join(folder, "node"), join(folder, "podwire")];
  mkdirSync(folder);
  writeFileSync(stripped, strip(readFileSync(join(node, "bin/node"))), { mode: 0o755 });
  buildExecutable(stripped, bundles.directory, executable, launcherOf(sysroot));
  return { executable, bundles, node, sysroot, libraries: await neededLibraries(sysroot, executable) };
}
