import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { cachedFolder } from "../setup/cache.ts";
import { ARCHITECTURES, type Architecture } from "./architectures.ts";
import { sha256 } from "./digest.ts";
import { lockedPackage } from "./npm-packages.ts";

/** The folder that holds `bin/node` and `LICENSE` of the lockfile's Node. npm installs only the builder's own. */
export function nodeOf(architecture: Architecture): Promise<string> {
  const { name, version, integrity } = lockedPackage(`node_modules/${ARCHITECTURES[architecture].node}`);
  return cachedFolder(`${name}-${sha256(integrity).slice(0, 12)}`, async (folder, scratch) => {
    // An npm that runs this script passes its own settings down.
    const flags = ["--prefer-offline", "--dry-run=false", "--json=false", "--loglevel=error"];
    await execa("npm", ["pack", `${name}@${version}`, `--pack-destination=${scratch}`, ...flags]);
    const archive = join(scratch, `${name}-${version}.tgz`);
    if (`sha512-${hash("sha512", readFileSync(archive), "base64")}` !== integrity) {
      throw new Error(`the registry's ${name}@${version} is not the one in package-lock.json; check npm's registry`);
    }
    const members = ["package/bin/node", "package/LICENSE"];
    await execa("tar", ["-xzf", archive, "-C", folder, "--strip-components=1", "--no-same-owner", ...members]);
  });
}
