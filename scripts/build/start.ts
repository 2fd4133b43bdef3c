// The executable's first lines: they pick a part, and run it from the executable's assets.
import { DAEMON_ENVIRONMENT, DAEMONS } from "./flags.ts";

const { getRawAsset } = process.getBuiltinModule("node:sea");
const { Script } = process.getBuiltinModule("node:vm");

function load(part: string, cachedData?: Buffer): unknown {
  const source = Buffer.from(getRawAsset(part)).toString("latin1");
  const module = { exports: {} };
  new Script(source, { filename: `podwire:${part}`, cachedData }).runInThisContext()(module, module.exports, need);
  return module.exports;
}

function need(name: string): unknown {
  if (name.startsWith("podwire:")) return load(name.slice("podwire:".length));
  const builtin = process.getBuiltinModule(name);
  if (builtin) return builtin;
  // Libraries try optional native speed-ups, and expect this code.
  throw Object.assign(new Error(`Cannot find module '${name}'`), { code: "MODULE_NOT_FOUND" });
}

/** Re-executes a daemon, once, with its own Node flags, which cannot change in a running process. */
function adoptDaemonFlags(): void {
  const args = process.argv.slice(2);
  const flags = DAEMONS.get(args[0] ?? "") ?? [];
  if (flags.every((flag) => process.execArgv.includes(flag))) return;
  const argv = [process.argv0, ...args, `--node-options=${flags.join(" ")}`];
  process.execve?.(process.execPath, argv, { ...DAEMON_ENVIRONMENT, ...process.env });
}

if (process.env.CNI_COMMAND === undefined) {
  adoptDaemonFlags();
  load("cli");
} else {
  load("plugin", Buffer.from(getRawAsset("plugin.cache")));
}
