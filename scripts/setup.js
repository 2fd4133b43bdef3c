// Readies a fresh clone and runs a command in it:
//
//   node scripts/setup.js [--tools=demo|test|image|release|kube|vm|bench] [--isolate] [--no-build] COMMAND [ARGUMENT...]
//
// This half runs on the system's Node, 20 or later, before anything is installed. The rest is setup/run.ts.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { fail, handOver, PINNED_NODE, requirePlatform, requireRunning, runs } from "./setup/pinned-node.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const node = join(root, "node_modules", PINNED_NODE, "bin/node");

requirePlatform();
if (!existsSync(node) || isStale()) install();
if (!runs(node)) spawnSync(process.execPath, [join(root, "scripts/setup/apt.js"), "libatomic1"], { stdio: "inherit" });
requireRunning(node);
handOver(node, ["--disable-warning=ExperimentalWarning", join(root, "scripts/setup/run.ts"), ...process.argv.slice(2)]);

/** npm records what it installed in node_modules, in the lockfile's own format. */
function isStale() {
  const record = join(root, "node_modules/.package-lock.json");
  if (!existsSync(record)) return true;
  const [wanted, present] = [join(root, "package-lock.json"), record].map(
    (path) => JSON.parse(readFileSync(path, "utf8")).packages,
  );
  return Object.entries(wanted).some(([path, { version, optional }]) => {
    if (!path.includes("node_modules/")) return false;
    return present[path] ? present[path].version !== version || !existsSync(join(root, path)) : !optional;
  });
}

function install() {
  console.error("Installing dependencies with npm ci.");
  // npm warns of each package that wants a newer Node than the system's, though all run on the pinned one.
  const flags = [
    "--include=dev",
    "--include=optional",
    "--ignore-scripts",
    "--no-audit",
    "--no-fund",
    "--loglevel=error",
  ];
  // An npm that runs this script passes its own settings down.
  const here = ["--global=false", "--dry-run=false", `--prefix=${root}`];
  const { status } = spawnSync("npm", ["ci", ...flags, ...here], { cwd: root, stdio: ["ignore", 2, 2] });
  if (status === 0 && existsSync(node)) return;
  fail(`npm ci could not install the dependencies and ${PINNED_NODE}; see its messages above`);
}
