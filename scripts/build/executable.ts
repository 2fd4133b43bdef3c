import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { NODE_FLAGS } from "./flags.ts";

// A script that writes the code cache. It compiles eagerly, because V8 caches only what it has compiled.
const WRITE_CODE_CACHE = `
  const [source, cache] = process.argv.slice(1);
  v8.setFlagsFromString("--no-lazy");
  const script = new vm.Script(fs.readFileSync(source, "latin1"));
  v8.setFlagsFromString("--lazy");
  fs.writeFileSync(cache, script.createCachedData());`;

/** Makes the single executable from the bundles, with the Node at `nodePath` as its runtime. */
export function buildExecutable(nodePath: string, bundleDirectory: string, output: string): void {
  mkdirSync(dirname(output), { recursive: true });
  const work = mkdtempSync(join(dirname(resolve(output)), ".build-"));
  const node = (...args: string[]): void => void execFileSync(nodePath, args, { env: {}, stdio: "pipe" });
  try {
    const assets: Record<string, string> = { "plugin.cache": join(work, "plugin.cache") };
    for (const part of ["plugin", "logger", "networks", "cli"]) {
      const code = readFileSync(join(bundleDirectory, `${part}.cjs`), "utf8").replace(/^#!.*/, "");
      assets[part] = join(work, part);
      writeFileSync(join(work, part), `(function (module, exports, require) {${escapeNonAscii(code)}\n})`);
    }
    node(...NODE_FLAGS, "--eval", WRITE_CODE_CACHE, join(work, "plugin"), join(work, "plugin.cache"));
    const config = {
      main: resolve(bundleDirectory, "start.cjs"),
      output: join(work, "podwire"),
      assets,
      useCodeCache: true,
      disableExperimentalSEAWarning: true,
      execArgv: NODE_FLAGS,
      // Not "env": a plugin inherits the runtime's environment, and NODE_OPTIONS there is not meant for it.
      execArgvExtension: "cli",
    };
    writeFileSync(join(work, "sea.json"), JSON.stringify(config));
    // V8 takes a code cache only if it was made under the same flags.
    node(...NODE_FLAGS, "--build-sea", join(work, "sea.json"));
    renameSync(config.output, output);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

// Escapes the non-ASCII characters that the bundler leaves in regular expressions.
function escapeNonAscii(code: string): string {
  return code.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
