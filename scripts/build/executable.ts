import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { NODE_FLAGS } from "./flags.ts";

// A script that writes the code cache. It compiles eagerly, because V8 caches only what it has compiled.
const WRITE_CODE_CACHE = `
  const [source, cache] = process.argv.slice(1);
  v8.setFlagsFromString("--no-lazy");
  const script = new vm.Script(fs.readFileSync(source, "latin1"));
  v8.setFlagsFromString("--lazy");
  fs.writeFileSync(cache, script.createCachedData());`;

/**
 * Makes the single executable from the bundles, with the Node at `nodePath` as its runtime. That Node has to run, to
 * compile its code caches: `launcher` is the command that starts it, if it cannot start by itself.
 */
export function buildExecutable(
  nodePath: string,
  bundleDirectory: string,
  output: string,
  launcher: string[] = [],
): void {
  mkdirSync(dirname(output), { recursive: true });
  const work = mkdtempSync(join(dirname(resolve(output)), ".build-"));
  const [program, ...prefix] = [...launcher, resolve(nodePath)];
  const node = (...args: string[]): void =>
    void execFileSync(program, [...prefix, ...args], { cwd: work, env: {}, stdio: "pipe" });
  try {
    const assets: Record<string, string> = { "plugin.cache": "plugin.cache" };
    for (const part of ["plugin", "logger", "networks", "speaker", "cli"]) {
      const code = readFileSync(join(bundleDirectory, `${part}.cjs`), "utf8").replace(/^#!.*/, "");
      assets[part] = part;
      writeFileSync(join(work, part), `(function (module, exports, require) {${escapeNonAscii(code)}\n})`);
    }
    node(...NODE_FLAGS, "--eval", WRITE_CODE_CACHE, "plugin", "plugin.cache");
    // The executable records this path, so it must not depend on where the build runs.
    copyFileSync(join(bundleDirectory, "start.cjs"), join(work, "start.cjs"));
    const config = {
      main: "start.cjs",
      executable: resolve(nodePath),
      output: "podwire",
      assets,
      useCodeCache: true,
      disableExperimentalSEAWarning: true,
      execArgv: NODE_FLAGS,
      // Not "env": a plugin inherits the runtime's environment, and NODE_OPTIONS there is not meant for it.
      execArgvExtension: "cli",
    };
    writeFileSync(join(work, "sea.json"), JSON.stringify(config));
    // V8 takes a code cache only if it was made under the same flags.
    node(...NODE_FLAGS, "--build-sea", "sea.json");
    renameSync(join(work, config.output), output);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

// Escapes the non-ASCII characters that the bundler leaves in regular expressions.
function escapeNonAscii(code: string): string {
  return code.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
