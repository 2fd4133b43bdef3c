import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { execa } from "execa";
import { CONFLIST } from "../../agent/install/conflist.ts";
import { NODES } from "../../api/index.ts";
import { openStore } from "../../runtime/open-store.ts";
import { pause } from "../../store/waiting.ts";
import { entering, type Host, ROUTER } from "./network.ts";

const CLUSTER_CIDR = "10.244.0.0/16,fd00:10:244::/56";
/** Enough for a slow board or an emulator. A daemon that fails is noticed at once. */
const START_MS = 180_000;

export interface DemoNode extends Host {
  binDir: string;
  conflist: string;
}

/** The controller and an agent for each host, as processes of the running executable that share a directory store. */
export class Cluster {
  readonly store: string;
  readonly nodes: DemoNode[] = [];
  readonly #dir: string;
  readonly #daemons: { name: string; stop(): void; exitCode: Promise<number | undefined>; ended: boolean }[] = [];

  constructor(dir: string, hosts: Host[]) {
    this.#dir = dir;
    this.store = `dir:${join(dir, "store")}`;
    this.#start("controller", ROUTER, ["controller", "--cluster-cidr", CLUSTER_CIDR]);
    for (const host of hosts) {
      const [binDir, confDir] = [join(dir, host.name, "bin"), join(dir, host.name, "net.d")];
      this.#start(host.name, host.name, [
        "agent",
        `--node-name=${host.name}`,
        `--node-ip=${host.addresses.join(",")}`,
        `--cni-bin-dir=${binDir}`,
        `--cni-conf-dir=${confDir}`,
        `--state-dir=${join(dir, host.name, "state")}`,
      ]);
      this.nodes.push({ ...host, binDir, conflist: join(confDir, CONFLIST) });
    }
  }

  /** Waits as a runtime would: for each node's network config to appear. */
  async ready(signal: AbortSignal): Promise<void> {
    for (const deadline = performance.now() + START_MS; ; await pause(50, signal)) {
      signal.throwIfAborted();
      const ended = this.#daemons.find(({ ended }) => ended);
      if (ended) throw this.#failure(ended.name, "stopped early");
      const waiting = this.nodes.find(({ conflist }) => !existsSync(conflist));
      if (!waiting) return;
      if (performance.now() > deadline) throw this.#failure(waiting.name, `was not ready in ${START_MS / 1000} s`);
    }
  }

  /** The blocks that the controller has published for a node. */
  async blocksOf(name: string): Promise<string[]> {
    const store = await openStore(this.store, {});
    const node = await store.get(NODES, { name });
    return node?.metadata.annotations?.[ANNOTATION.podCidrs]?.split(",") ?? [];
  }

  async stop(): Promise<void> {
    for (const { stop } of this.#daemons) stop();
    for (const { name, exitCode } of this.#daemons) {
      if ((await exitCode) !== 0) throw this.#failure(name, "did not stop cleanly");
    }
  }

  logOf(name: string): string {
    return join(this.#dir, `${name}.log`);
  }

  #start(name: string, namespace: string, args: string[]): void {
    const child = execa("nsenter", entering(namespace, process.execPath, ...args, `--store=${this.store}`), {
      // Settings that the user has exported are meant for a real cluster.
      env: { PATH: process.env.PATH },
      extendEnv: false,
      stdio: ["ignore", "ignore", { file: this.logOf(name) }],
      buffer: false,
      reject: false,
      // Ctrl-C is for the demo, which removes the pods first.
      detached: true,
    });
    const daemon = { name, stop: () => child.kill(), exitCode: child.then(({ exitCode }) => exitCode), ended: false };
    void child.then(() => {
      daemon.ended = true;
    });
    this.#daemons.push(daemon);
  }

  #failure(name: string, what: string): Error {
    const ending = readFileSync(this.logOf(name), "utf8").trim().split("\n").slice(-3).join(" ");
    return new Error(`${name} ${what}; its log ends: ${ending}`);
  }
}
