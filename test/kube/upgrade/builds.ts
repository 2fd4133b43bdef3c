// The two builds that the upgrade tests compare: the last release, and the working tree.
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { CACHE } from "../harness/tools.ts";

/** The commit that users run. Move it with each release. */
const RELEASED_COMMIT = "d22cd5f98ad654efea053921237b88cc27260e10";
const CHECKOUT = join(import.meta.dirname, "../../..");

export interface Build {
  name: string;
  /** Holds its sources, manifests and manual. */
  root: string;
  executable: string;
}

const buildIn = (name: string, root: string): Build => ({ name, root, executable: join(root, "dist/podwire") });

export const WORKING_TREE = buildIn("the working tree", CHECKOUT);

// The release's own set-up installs its own lockfile and Node, so nothing of the working tree's goes into it.
// The folder appears only once it is whole, and whoever waited for the lock finds it there.
const BUILD_ONCE = `
  [ ! -d "$OUT" ] || exit 0
  rm -rf "$OUT.partial"
  mkdir "$OUT.partial"
  git archive --output="$OUT.partial/source.tar" "$COMMIT"
  cd "$OUT.partial"
  tar -xf source.tar
  node scripts/setup.js tsc -p shared/ip
  rm -rf source.tar node_modules
  mv "$OUT.partial" "$OUT"`;

/** Builds the release from git history on first use, and caches it outside the checkout. */
export async function releasedBuild(): Promise<Build> {
  const short = RELEASED_COMMIT.slice(0, 7);
  const build = buildIn(`release ${short}`, join(CACHE, `release-${RELEASED_COMMIT.slice(0, 12)}`));
  if (existsSync(build.root)) return build;

  const options = { cwd: CHECKOUT, reject: false };
  if ((await execa("git", ["cat-file", "-e", `${RELEASED_COMMIT}^{commit}`], options)).failed) {
    const remedy = "in a shallow clone, run git fetch --unshallow; otherwise use a git clone of the project";
    throw new Error(`The upgrade tests build the released commit ${short}, which this checkout lacks: ${remedy}.`);
  }
  console.error(`Building ${build.name} into ${build.root}. This happens once.`);
  mkdirSync(CACHE, { recursive: true });
  const env = { OUT: build.root, COMMIT: RELEASED_COMMIT };
  const result = await execa("flock", [`${build.root}.lock`, "sh", "-ec", BUILD_ONCE], { ...options, env, all: true });
  if (result.failed) throw new Error(`Cannot build ${build.name}:\n${result.all}`);
  return build;
}
