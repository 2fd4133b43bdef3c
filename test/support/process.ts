import { execa } from "execa";
import { SLOWNESS } from "./eventually.ts";
import type { Scope } from "./scope.ts";

export interface RunOptions {
  env?: Record<string, string | undefined>;
  input?: string | Uint8Array;
  cwd?: string;
  timeoutMs?: number;
}

export interface Outcome {
  /** Undefined if a signal ended it. */
  exitCode: number | undefined;
  stdout: string;
  stderr: string;
}

export interface Daemon {
  pid: number;
  /** Both output streams so far. */
  log(): string;
  /** Resolves with the exit code, or with undefined if a signal ended it. */
  exited: Promise<number | undefined>;
  /** Signals the process and waits for it. It is killed if it takes more than ten seconds. */
  stop(signal?: NodeJS.Signals): Promise<number | undefined>;
}

/** Runs a command to its end, whatever its exit code. A command that is missing or hangs throws. */
export async function attempt([file = "", ...rest]: string[], options: RunOptions = {}): Promise<Outcome> {
  const { timeoutMs: timeout = 60_000 * SLOWNESS, input = "", ...others } = options;
  const result = await execa(file, rest, { ...others, input, timeout, reject: false });
  if (result.timedOut || (result.exitCode === undefined && !result.signal)) throw result;
  return { exitCode: result.exitCode, stdout: result.stdout, stderr: result.stderr };
}

/** Runs a command that must succeed, and gives its standard output. */
export async function run(command: string[], options?: RunOptions): Promise<string> {
  const { exitCode, stdout, stderr } = await attempt(command, options);
  if (exitCode !== 0) throw new Error(`${command.join(" ")} exited with ${exitCode}:\n${stderr}\n${stdout}`);
  return stdout;
}

/** Starts a long-lived process, which stops with the scope. */
export function start(
  scope: Scope,
  [file = "", ...rest]: string[],
  options: Pick<RunOptions, "env" | "cwd"> = {},
): Daemon {
  const child = execa(file, rest, { ...options, stdin: "ignore", all: true, buffer: false, reject: false });
  if (child.pid === undefined) throw new Error(`${file} could not be started; is it installed?`);
  let log = "";
  child.all.on("data", (chunk) => {
    log += chunk;
  });
  const exited = child.then((result) => result.exitCode);
  const stop = (signal: NodeJS.Signals = "SIGTERM") => {
    child.kill(signal);
    const timer = setTimeout(() => child.kill("SIGKILL"), 10_000);
    return exited.finally(() => clearTimeout(timer));
  };
  scope.defer(() => stop());
  return { pid: child.pid, log: () => log, exited, stop };
}
