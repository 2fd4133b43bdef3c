// Runs podwire on nodes, in their agents' pods. That goes through the API server with the caller's own rights, so an
// agent needs no open port, and no way to tell who may ask.

import { messageOf } from "@podwire/shared/system/text";
import type * as z from "zod/mini";
import { NODES } from "../../api/index.ts";
import { parse } from "../../api/parse.ts";
import { quoted, suggestion } from "../../api/values.ts";
import { UsageError } from "../../config/usage-error.ts";
import type { Containers, ExecOptions, ExecResult, Store } from "../../store/index.ts";
import { agentsByNode, type DaemonPod, type Daemons, readDaemons, whyNotReady } from "./daemons.ts";
import type { List } from "./listing.ts";
import { Unanswered } from "./unanswered.ts";

const MAX_AT_ONCE = 32;
/** `doctor` takes the longest, where it has to measure a narrow path. */
const ANSWER_MS = 90_000;
const MAX_ANSWER_CHARACTERS = 64 * 2 ** 20;
const MISUSED = 2;
const KILLED = 137;

/** The node has no agent's container to run a command in. */
export class NoAgent extends Error {}

export class Agents {
  /** Those with a ready agent first, so that the others hold none of them up. */
  readonly nodes: string[];
  readonly daemons: Daemons;
  readonly #pods: Map<string, DaemonPod>;
  readonly #containers: Containers;

  constructor(nodes: string[], daemons: Daemons, containers: Containers) {
    this.daemons = daemons;
    this.#pods = agentsByNode(daemons.pods ?? []);
    this.#containers = containers;
    const isReady = (node: string): number => Number(this.#pods.get(node)?.isReady === true);
    this.nodes = nodes.toSorted().sort((a, b) => isReady(b) - isReady(a));
  }

  /** The nodes that a user has named. */
  named(typed: string[]): string[] {
    const names = typed.flatMap((list) => list.split(",")).map((name) => name.trim().toLowerCase());
    for (const name of names.filter((each) => !this.nodes.includes(each))) {
      const near = suggestion(name, this.nodes);
      throw new UsageError(
        `there is no node ${quoted(name)}; ${near ? `did you mean ${near}?` : "podwire status lists them"}`,
      );
    }
    return [...new Set(names)];
  }

  /** Runs a command that prints JSON, whatever its exit code. */
  async ask<T>(node: string, [name = "", ...rest]: string[], schema: z.ZodMiniType<T>): Promise<T> {
    const stop = new AbortController();
    using _timer = setTimeout(() => stop.abort(new Error(`it did not answer in ${ANSWER_MS / 1000} s`)), ANSWER_MS);
    let output = "";
    const onOutput = (text: string): void => {
      if (output.length > MAX_ANSWER_CHARACTERS) stop.abort(new Error("its answer is too long"));
      else output += text;
    };
    const result = await this.run(node, [name, "--output=json", ...rest], { signal: stop.signal, onOutput });
    if (output === "") throw failureOf(result);
    try {
      return parse(schema, JSON.parse(output));
    } catch (cause) {
      throw new Error(`its answer cannot be read: ${messageOf(cause)}; use a podwire of its release`, { cause });
    }
  }

  async run(node: string, [name = "", ...rest]: string[], options: ExecOptions): Promise<ExecResult> {
    const pod = this.#pods.get(node);
    if (!pod?.isRunning) throw new NoAgent(whyNotReady(pod, this.daemons.namespace));
    const command = ["podwire", name, ...(pod.stateDir ? [`--state-dir=${pod.stateDir}`] : []), ...rest];
    return this.#containers.exec({ namespace: pod.namespace, pod: pod.name, name: pod.component }, command, options);
  }
}

export function failureOf({ exitCode, stderr }: ExecResult): Error {
  if (exitCode === KILLED) return new Error("its agent's container has stopped");
  const message = stderr.trim().replace(/^podwire: /, "") || `podwire exited with ${exitCode} there`;
  return new Error(exitCode === MISUSED ? `its podwire, which may be older, said: ${message}` : message);
}

/** Rejects where no agent runs in a pod that the caller can see. */
export async function findAgents(list: List, { containers }: Store): Promise<Agents> {
  if (!containers) throw new Unanswered("only Kubernetes lets podwire reach other nodes; run this on the node itself");
  const [nodes, daemons] = await Promise.all([list(NODES, ({ metadata }) => metadata.name), readDaemons(list)]);
  const { pods, namespace } = daemons;
  if (!pods)
    throw new Unanswered(`these credentials may not list the pods of namespace ${namespace}, where the agents are`);
  if (agentsByNode(pods).size === 0) {
    throw new Unanswered(
      `no agent runs as a pod of namespace ${namespace}; install podwire, or if it runs outside pods, run this on the node itself`,
    );
  }
  return new Agents(nodes.items, daemons, containers);
}

/** Runs `work` for each node, some at a time. The results are in the order of the nodes' names. */
export async function forEachNode<T>(nodes: string[], work: (node: string) => Promise<T>): Promise<T[]> {
  const results = new Map<string, T>();
  const queue = nodes.values();
  const worker = async (): Promise<void> => {
    for (const node of queue) results.set(node, await work(node));
  };
  await Promise.all(Array.from({ length: MAX_AT_ONCE }, worker));
  return [...results].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, result]) => result);
}
