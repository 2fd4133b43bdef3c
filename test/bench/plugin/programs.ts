import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { buildExecutable } from "../../../scripts/build/executable.ts";
import { PODWIRE } from "../../support/plugin.ts";
import { run } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";

export interface Programs {
  /** The folder that holds `podwire`, and the two empty executables. */
  ours: string;
  /** The folder of the reference plugins. */
  reference: string;
}

/**
 * `empty` is an empty script as Node's manual builds it: the same Node as ours, a code cache, and no flags.
 * `tuned` is the floor under the plugin: our own build, with all of its tuning, whose first line exits.
 */
export async function buildPrograms(scope: Scope, reference: string): Promise<Programs> {
  const [work, ours] = [scope.tempDir(), scope.tempDir()];
  const config = { main: "cli.cjs", output: `${ours}/empty`, useCodeCache: true, disableExperimentalSEAWarning: true };
  for (const bundle of readdirSync(`${dirname(PODWIRE)}/bundles`)) writeFileSync(`${work}/${bundle}`, "");
  writeFileSync(`${work}/start.cjs`, "process.reallyExit(0)");
  writeFileSync(`${work}/sea.json`, JSON.stringify(config));
  await run([process.execPath, "--build-sea", "sea.json"], { cwd: work });
  buildExecutable(process.execPath, work, `${ours}/tuned`);
  copyFileSync(PODWIRE, `${ours}/podwire`);
  for (const name of ["empty", "tuned", "podwire"]) await dropFromCache(`${ours}/${name}`);
  return { ours, reference };
}

/**
 * How a file was written decides how it lies in the page cache, which moves Node's start by a tenth. After this the
 * first call reads it back from disk, as after a reboot.
 */
export async function dropFromCache(path: string): Promise<void> {
  await run(["sync", path]);
  await run(["dd", `if=${path}`, "iflag=nocache", "count=0"]);
}
