// Plain JavaScript, for the system's Node.
import { spawn, spawnSync } from "node:child_process";
import { constants } from "node:os";

/** The npm package that carries the Node on which podwire runs. */
export const PINNED_NODE = `node-linux-${process.arch}`;

export function requirePlatform() {
  if (process.platform === "linux" && ["x64", "arm64"].includes(process.arch)) return;
  fail(`this is ${process.platform} on ${process.arch}; use Linux on x64 or arm64, or a VM of it`);
}

export function runs(node) {
  return spawnSync(node, ["--version"]).status === 0;
}

export function requireRunning(node) {
  if (runs(node)) return;
  fail(`${node} does not start; it needs glibc, libstdc++ and libatomic (sudo apt-get install libatomic1)`);
}

export function fail(message) {
  console.error(`podwire: ${message}`);
  process.exit(1);
}

/** Runs a program in this process's stead: it gets the signals, and its exit code becomes ours. */
export function handOver(program, args) {
  const child = spawn(program, args, { stdio: "inherit" });
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => child.kill(signal));
  child.on("error", (error) => fail(`cannot run ${program}: ${error.message}`));
  child.on("exit", (code, signal) => process.exit(code ?? 128 + constants.signals[signal]));
}
