// Credential plugins: programs that print an ExecCredential. The protocol is client-go's plugin/pkg/client/auth/exec.
import { spawn } from "node:child_process";
import { addAbortListener } from "node:events";
import { statSync } from "node:fs";
import { isAbsolute, join } from "node:path";
import { isatty } from "node:tty";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { decodeText, messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { firstIssue, parseSecretYaml } from "./load.ts";
import type { Exec } from "./schema.ts";

/** Time for a person to log in through a browser. */
const ATTENDED_TIMEOUT_MS = 300_000;
const UNATTENDED_TIMEOUT_MS = 60_000;
/** A failure is cached this long, so that a daemon's many watches do not each start the plugin. */
const RETRY_MS = 2000;
const MAX_OUTPUT_BYTES = 2 ** 20;
const MAX_QUOTED_STDERR = 500;

const execCredential = z.object({
  status: z.object({
    token: z.nullish(z.string()),
    clientCertificateData: z.nullish(z.string()),
    clientKeyData: z.nullish(z.string()),
    expirationTimestamp: z.nullish(z.string()),
  }),
});

export interface Credential {
  token?: string;
  cert?: string;
  key?: string;
}

export interface ExecOptions {
  /** Whether a person may be there. Only then may the plugin prompt, and write to standard error. */
  attended: boolean;
  closed: AbortSignal;
}

/** Runs a plugin once for all who ask, and again when its credential has expired or been refused. */
export class ExecPlugin {
  readonly #exec: Exec;
  readonly #clusterInfo: () => object;
  readonly #options: ExecOptions;
  #latest?: Promise<Credential>;
  #current?: Credential;
  #staleAt = 0;

  constructor(exec: Exec, clusterInfo: () => object, options: ExecOptions) {
    this.#exec = exec;
    this.#clusterInfo = clusterInfo;
    this.#options = options;
  }

  credential(): Promise<Credential> {
    if (!this.#latest || Date.now() >= this.#staleAt) this.#latest = this.#refresh();
    return this.#latest;
  }

  /** Does nothing if another request has had it replaced already. */
  invalidate(refused: Credential): void {
    if (refused === this.#current) this.#staleAt = 0;
  }

  async #refresh(): Promise<Credential> {
    this.#current = undefined;
    this.#staleAt = Number.POSITIVE_INFINITY;
    try {
      const cluster = this.#exec.provideClusterInfo ? this.#clusterInfo() : undefined;
      const { expiresAt, ...credential } = readCredential(await run(this.#exec, cluster, this.#options));
      this.#current = credential;
      this.#staleAt = expiresAt;
      return credential;
    } catch (cause) {
      this.#staleAt = Date.now() + RETRY_MS;
      throw new Error(`the credential plugin ${this.#exec.command} ${messageOf(cause)}`, { cause });
    }
  }
}

/** Gives the plugin's standard output. */
async function run(exec: Exec, cluster: object | undefined, { attended, closed }: ExecOptions): Promise<string> {
  const interactive = attended && exec.interactiveMode !== "Never" && isatty(0);
  if (exec.interactiveMode === "Always" && !interactive) {
    throw new Error(
      `has interactiveMode Always, but ${attended ? "standard input is not a" : "a daemon has no"} terminal`,
    );
  }
  const info = { kind: "ExecCredential", apiVersion: exec.apiVersion, spec: { cluster, interactive } };
  const own = Object.fromEntries((exec.env ?? []).map(({ name, value = "" }) => [name, value]));
  const child = spawn(locate(exec.command), exec.args ?? [], {
    argv0: exec.command,
    env: { ...process.env, ...own, KUBERNETES_EXEC_INFO: JSON.stringify(info) },
    stdio: [interactive ? "inherit" : "ignore", "pipe", attended ? "inherit" : "pipe"],
  });

  const { promise, resolve, reject } = Promise.withResolvers<string>();
  const timeoutMs = attended ? ATTENDED_TIMEOUT_MS : UNATTENDED_TIMEOUT_MS;
  let [stdout, stderr] = [Buffer.alloc(0), ""];
  const fail = (what: string): void => reject(new Error(stderr.trim() ? `${what}: ${oneLine(stderr)}` : what));
  child.stdout?.on("data", (chunk: Buffer) => {
    stdout = Buffer.concat([stdout, chunk]);
    if (stdout.length > MAX_OUTPUT_BYTES) fail("printed more than the limit of 1 MiB");
  });
  child.stderr?.setEncoding("utf8").on("data", (chunk: string) => {
    stderr = `${stderr}${chunk}`.slice(-MAX_QUOTED_STDERR);
  });
  child.on("error", (error) => {
    const hint = oneLine(exec.installHint ?? "install it, or correct the kubeconfig's exec.command");
    fail(hasCode(error, "ENOENT") ? `was not found; ${hint}` : `cannot be started: ${error.message}`);
  });
  child.on("close", (code, signal) => {
    if (code === 0) resolve(decodeText(stdout));
    else fail(signal ? `was ended by ${signal}` : `failed with exit code ${code}`);
  });
  const timer = setTimeout(() => fail(`did not finish in ${timeoutMs / 1000} s`), timeoutMs);
  using _link = addAbortListener(closed, () => fail("was stopped"));
  try {
    return await promise;
  } finally {
    clearTimeout(timer);
    child.kill("SIGKILL");
    // The plugin's own children may still hold the pipes.
    child.stdout?.destroy();
    child.stderr?.destroy();
  }
}

/** Finds the plugin in this process's PATH, as Go does. Node would search the one that the plugin is given. */
function locate(command: string): string {
  if (command.includes("/")) return command;
  const candidates = (process.env.PATH ?? "").split(":").map((directory) => join(directory, command));
  return candidates.find((path) => isAbsolute(path) && isExecutable(path)) ?? command;
}

function isExecutable(path: string): boolean {
  const stats = unless(["ENOENT", "ENOTDIR", "EACCES"], () => statSync(path));
  return stats?.isFile() === true && (stats.mode & 0o111) !== 0;
}

/** Parses an ExecCredential. The output holds secrets, so no error quotes it. */
function readCredential(output: string): Credential & { expiresAt: number } {
  const invalid = (why: string): Error => new Error(`printed no usable ExecCredential: ${why}`);
  let value: unknown;
  try {
    value = parseSecretYaml(output);
  } catch (error) {
    throw invalid(messageOf(error));
  }
  const { success, data, error } = execCredential.safeParse(value);
  if (!success) throw invalid(firstIssue(error));
  const { token, clientCertificateData: cert, clientKeyData: key, expirationTimestamp } = data.status;
  if (!cert !== !key) throw invalid("it has only one of clientCertificateData and clientKeyData");
  if (!token && !cert) throw invalid("it has neither a token nor a client certificate");
  const expiresAt = expirationTimestamp ? Date.parse(expirationTimestamp) : Number.POSITIVE_INFINITY;
  if (Number.isNaN(expiresAt)) throw invalid("its expirationTimestamp is not an RFC 3339 time");
  // Go programs print their zero time for a credential that never expires.
  const isZero = expiresAt === Date.parse("0001-01-01T00:00:00Z");
  return {
    token: token || undefined,
    cert: cert || undefined,
    key: key || undefined,
    expiresAt: isZero ? Number.POSITIVE_INFINITY : expiresAt,
  };
}

const oneLine = (text: string): string => text.trim().replace(/\s+/g, " ");
