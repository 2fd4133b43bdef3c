// `npm run release:pins`: pins the Debian packages of the image at the versions that the mirror has now.
import { mkdtempDisposableSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { messageOf } from "@podwire/shared/system/text";
import { execa } from "execa";
import { ALL_ARCHITECTURES } from "./image/architectures.ts";
import type { Pin } from "./image/sysroot.ts";
import { privateApt } from "./setup/debian.ts";

/**
 * The main suite of a release that has had its last point release stays as it is until Debian archives it. Newer
 * suites, and the security ones, drop a version as soon as it has a successor.
 */
const RELEASE = "bookworm";
const LIBRARIES = ["libatomic1", "libc6", "libgcc-s1", "libstdc++6"];
const LICENCE_TEXTS = ["base-files", "gcc-12-base", "libffi8"];
/** Its version decides the executable's bytes, so the builder's own will not do. */
const BUILD_TOOLS = ["patchelf"];
const OUTPUT = "scripts/image/debian-packages.json";

try {
  using scratch = mkdtempDisposableSync(join(tmpdir(), "podwire-pins-"));
  const options = await privateApt(scratch.path, RELEASE, ALL_ARCHITECTURES);
  const names = [...LIBRARIES, ...LICENCE_TEXTS, ...BUILD_TOOLS].sort();
  const wanted = ALL_ARCHITECTURES.flatMap((architecture) => names.map((name) => `${name}:${architecture}`));
  const { stdout } = await execa("apt-cache", [...options, "show", "--no-all-versions", ...wanted]);
  const packages = stdout.trim().split("\n\n").map(pinOf);
  const found = packages.map(({ name, architecture }) => `${name}:${architecture}`);
  const missing = wanted.filter((name) => !found.includes(name));
  if (missing.length > 0) throw new Error(`Debian ${RELEASE} has no ${missing.join(", ")}`);
  writeFileSync(OUTPUT, `${JSON.stringify({ release: RELEASE, packages }, null, 2)}\n`);
  console.log(`Pinned ${packages.length} packages of Debian ${RELEASE} in ${OUTPUT}`);
} catch (error) {
  console.error(`Cannot refresh the pins: ${messageOf(error)}`);
  process.exitCode = 1;
}

/** Reads one paragraph of a package list. */
function pinOf(paragraph: string): Pin {
  const field = (name: string): string => new RegExp(`^${name}: (.*)$`, "m").exec(paragraph)?.[1] ?? "";
  return {
    name: field("Package"),
    architecture: field("Architecture"),
    version: field("Version"),
    source: field("Source").split(" ")[0] || field("Package"),
    path: field("Filename"),
    sha256: field("SHA256"),
  };
}
