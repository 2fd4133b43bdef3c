#!/usr/bin/env node
// The npm package's command, on the system's Node. It makes the real executable on first use, and runs that.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { accessSync, constants, cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { homedir, tmpdir } from "node:os";
import { dirname, join, relative } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { fail, handOver, PINNED_NODE, requirePlatform, requireRunning } from "../setup/pinned-node.js";

const root = fileURLToPath(new URL("../..", import.meta.url));
const [dist, bundles, builder] = ["dist", "dist/bundles", "dist/build-executable.js"].map((path) => join(root, path));

requirePlatform();
try {
  handOver(await executable(), process.argv.slice(2));
} catch (error) {
  fail(`cannot make the executable: ${error.message}`);
}

async function executable() {
  // Here it goes away with the package.
  const beside = join(dist, "podwire");
  if (existsSync(beside)) return beside;
  if (!existsSync(builder)) buildFromSource();
  const path = isWritable(dist) ? beside : cached();
  if (!existsSync(path)) {
    const { buildExecutable } = await import(pathToFileURL(builder));
    buildExecutable(pinnedNode(), bundles, path);
  }
  return path;
}

function cached() {
  const key = createHash("sha256").update(readFileSync(join(root, "package.json")));
  for (const file of readdirSync(bundles).sort()) key.update(readFileSync(join(bundles, file)));
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  return join(cache, "podwire", `executable-${key.digest("hex").slice(0, 12)}`, "podwire");
}

function pinnedNode() {
  const folders = createRequire(import.meta.url).resolve.paths(PINNED_NODE);
  const node = folders.map((folder) => join(folder, PINNED_NODE, "bin/node")).find((path) => existsSync(path));
  if (!node) throw new Error(`${PINNED_NODE} is missing; install podwire again with --include=optional`);
  requireRunning(node);
  return node;
}

/** An install from git with scripts turned off leaves only sources. They build in a copy, outside node_modules. */
function buildFromSource() {
  if (!isWritable(root)) throw new Error(`${root} was installed unbuilt; run podwire --version once as its owner`);
  console.error("podwire was installed without being built, so it fetches its build tools and builds now, once.");
  const copy = mkdtempSync(join(tmpdir(), "podwire-build-"));
  try {
    cpSync(root, copy, { recursive: true, filter: (path) => !relative(root, path).includes("node_modules") });
    const install = [
      "install",
      "--global=false",
      "--package-lock",
      "--include=dev",
      "--ignore-scripts",
      "--no-audit",
      "--no-fund",
    ];
    for (const args of [install, ["run", "prepare"]]) {
      const { status } = spawnSync("npm", [...args, `--prefix=${copy}`], { cwd: copy, stdio: ["ignore", 2, 2] });
      if (status !== 0) throw new Error(`npm ${args[0]} failed; see its messages above`);
    }
    // The builder marks the build as whole, so it goes last.
    const built = join(copy, relative(root, builder));
    cpSync(dirname(built), dist, { recursive: true, filter: (path) => path !== built });
    cpSync(built, builder);
  } finally {
    rmSync(copy, { recursive: true, force: true });
  }
}

function isWritable(path) {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch (error) {
    if (["EACCES", "EROFS", "EPERM"].includes(error.code)) return false;
    throw error;
  }
}
