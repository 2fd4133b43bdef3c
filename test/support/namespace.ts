import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { within } from "../../controller/cli/demo/sockets.ts";
import { attempt, type RunOptions, run, start } from "./process.ts";
import type { Scope } from "./scope.ts";

/** A network namespace that is linked to nothing but what the test gives it. */
export class Namespace {
  readonly scope: Scope;
  readonly name: string;
  readonly path: string;

  private constructor(scope: Scope, name: string) {
    this.scope = scope;
    this.name = name;
    this.path = `/run/netns/${name}`;
  }

  /** Loopback is up, unless `bare` asks for the namespace as a runtime hands it to a plugin. */
  static async create(scope: Scope, label = "ns", { bare = false } = {}): Promise<Namespace> {
    const namespace = new Namespace(scope, `podwire-test-${label}-${randomBytes(4).toString("hex")}`);
    await run(["ip", "netns", "add", namespace.name]);
    scope.defer(() => namespace.remove());
    if (!bare) await namespace.ip("link set lo up");
    return namespace;
  }

  /** The command line that runs `command` inside. nsenter execs it, so the process id is the command's own. */
  enter(command: string[]): string[] {
    return ["nsenter", `--net=${this.path}`, "--", ...command];
  }

  run(command: string[], options?: RunOptions) {
    return run(this.enter(command), options);
  }

  attempt(command: string[], options?: RunOptions) {
    return attempt(this.enter(command), options);
  }

  start(command: string[], options?: Pick<RunOptions, "env" | "cwd">) {
    return start(this.scope, this.enter(command), options);
  }

  /** Runs each line as an `ip` command, all in one process. */
  ip(...lines: string[]): Promise<string> {
    return this.run(["ip", "-batch", "-"], { input: `${lines.join("\n")}\n` });
  }

  /** What `ip -json -details` prints for a line such as "-6 route show". */
  async ipJson(line: string) {
    return JSON.parse((await this.run(["ip", "-json", "-details", ...line.split(" ")])) || "[]");
  }

  /** Reads a setting under /proc/sys/net, such as "ipv4/ip_forward", after writing `value` if one is given. */
  sysctl(name: string, value?: string | number): string {
    return within(this.path, () => {
      if (value !== undefined) writeFileSync(`/proc/sys/net/${name}`, String(value));
      return readFileSync(`/proc/sys/net/${name}`, "utf8").trim();
    });
  }

  /** Removes the name. The namespace itself lives until its last process and socket have gone. */
  async remove(): Promise<void> {
    if (existsSync(this.path)) await run(["ip", "netns", "delete", this.name]);
  }
}
