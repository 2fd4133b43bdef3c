// Runs each NAME.ts beside this file in a process of its own, or those that the arguments name.
// Exits with 1 if one fails or misses a target.
import { readdirSync } from "node:fs";
import { availableParallelism, cpus, loadavg, machine, release, totalmem } from "node:os";
import { basename, join } from "node:path";
import { execa } from "execa";

const known = readdirSync(import.meta.dirname)
  .filter((file) => /^[\w-]+\.ts$/.test(file) && file !== basename(import.meta.filename))
  .map((file) => basename(file, ".ts"))
  .sort();
const asked = process.argv.slice(2);
const unknown = asked.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`There is no benchmark "${unknown}". Pick from: ${known.join(", ")}.`);
  process.exit(2);
}

const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
console.log(`${availableParallelism()} x ${cpus()[0]?.model} (${machine()}), ${memory}`);
console.log(`Linux ${release()}, Node ${process.versions.node}, load ${loadavg()[0]?.toFixed(1)} at the start`);

// A benchmark is told to stop, and not killed, so that it can remove its namespaces.
const stop = new AbortController();
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stop.abort());

const failed: string[] = [];
for (const name of asked.length > 0 ? asked : known) {
  if (stop.signal.aborted) break;
  console.log(`\n## ${name}\n`);
  const outcome = await execa(process.execPath, [...process.execArgv, join(import.meta.dirname, `${name}.ts`)], {
    stdio: "inherit",
    reject: false,
    cancelSignal: stop.signal,
    forceKillAfterDelay: 60_000,
  });
  console.log(`\n${name} took ${Math.round(outcome.durationMs / 1000)} s`);
  if (outcome.failed) failed.push(name);
}
if (failed.length > 0) {
  console.error(`\nFailed, or missed a target: ${failed.join(", ")}`);
  process.exitCode = 1;
}
