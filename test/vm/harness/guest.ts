// Runs commands in a guest through QEMU's guest agent. Its port is a serial line, so a test may break the network.
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as pause } from "node:timers/promises";
import { eventually } from "../../support/eventually.ts";
import type { Outcome } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";

const ANSWER_MS = 60_000;
const COMMAND_MS = 300_000;
const POLL_MS = 250;
const PATH = "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

export type Guest = ReturnType<typeof guestAt>;

export function guestAt(scope: Scope, socketPath: string) {
  const socket = connect(socketPath);
  scope.defer(() => socket.destroy());
  const waiting = new Map<number, PromiseWithResolvers<unknown>>();
  const failAll = (error: Error) => {
    for (const { reject } of waiting.values()) reject(error);
  };
  createInterface({ input: socket })
    .on("error", failAll)
    .on("line", (line) => {
      const { id, error, return: result } = JSON.parse(line);
      if (error) waiting.get(id)?.reject(new Error(error.desc));
      else waiting.get(id)?.resolve(result);
    });
  let lastId = 0;

  async function ask(execute: string, args: object, timeoutMs = ANSWER_MS) {
    const [id, answer] = [++lastId, Promise.withResolvers()];
    const timer = setTimeout(() => answer.reject(new Error(`the guest did not answer ${execute}`)), timeoutMs);
    waiting.set(id, answer);
    socket.write(`${JSON.stringify({ execute, arguments: args, id })}\n`);
    return answer.promise.finally(() => {
      clearTimeout(timer);
      waiting.delete(id);
    });
  }

  /** Runs a shell script to its first failure or its end. */
  async function attempt(script: string, input = ""): Promise<Outcome> {
    const { pid } = await ask("guest-exec", {
      path: "/bin/sh",
      arg: ["-ec", script],
      env: [PATH],
      "input-data": Buffer.from(input).toString("base64") || undefined,
      "capture-output": true,
    });
    for (const deadline = performance.now() + COMMAND_MS; performance.now() < deadline; await pause(POLL_MS)) {
      const status = await ask("guest-exec-status", { pid });
      const text = (key: string) => String(Buffer.from(status[key] ?? "", "base64")).trimEnd();
      if (status.exited) return { exitCode: status.exitcode, stdout: text("out-data"), stderr: text("err-data") };
    }
    throw new Error(`${script} did not end in the guest`);
  }

  async function run(script: string, input?: string): Promise<string> {
    const { exitCode, stdout, stderr } = await attempt(script, input);
    if (exitCode !== 0) throw new Error(`${script} exited with ${exitCode} in the guest:\n${stderr}\n${stdout}`);
    return stdout;
  }

  /** Waits until the guest's agent answers, and gives the id of that boot. */
  async function booted(): Promise<string> {
    await eventually(() => ask("guest-ping", {}, 2000), COMMAND_MS);
    return run("cat /proc/sys/kernel/random/boot_id");
  }

  return {
    attempt,
    run,
    booted,
    write: (path: string, text: string) => run(`mkdir -p "$(dirname '${path}')"; cat >'${path}'`, text),

    async reboot(): Promise<void> {
      const before = await booted();
      await run("systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot");
      await eventually(async () => (await booted()) !== before, 2 * COMMAND_MS);
    },
  };
}
