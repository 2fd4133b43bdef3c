// What is wrong with the node now. Each problem goes into the node's report, an Event and a metric, until it clears.

import { messageOf } from "@podwire/shared/system/text";
import { Gauge } from "prom-client";
import { isSame } from "../api/parse.ts";
import { describeProblem, MAX_PROBLEMS, type NodeProblem } from "../api/report.ts";
import type { Subject } from "../api/warning.ts";
import type { Daemon } from "../runtime/index.ts";
import { detailsOf } from "../runtime/log.ts";
import { pause } from "../store/waiting.ts";
import type { Monitor } from "./features/check.ts";

const PERIOD_MS = 5000;
/** How soon a new problem is looked for again. It counts only if it lasts, since an installer may be halfway. */
const CONFIRM_MS = 2000;
/** A slow monitor pauses for this many times as long as it ran. */
const PAUSE_FACTOR = 100;
/** How long an earlier agent's problems stand at most, while this one has not yet looked for them. */
const INHERIT_MS = 60_000;
const MAX_OF_ONE_SOURCE = 5;
const MAX_TEXT = 700;

export class Health {
  readonly #daemon: Daemon;
  readonly #node: () => Subject;
  readonly #onChange: () => void;
  /** By their source's reasons. */
  readonly #found = new Map<string, NodeProblem[]>();
  readonly #examined = new Set<string>();
  readonly #startedAt = performance.now();

  constructor(daemon: Daemon, node: () => Subject, onChange: () => void) {
    this.#daemon = daemon;
    this.#node = node;
    this.#onChange = onChange;
    const current = (): NodeProblem[] => this.problems();
    new Gauge({
      name: "podwire_node_problems",
      help: "What the agent finds wrong with its node.",
      labelNames: ["node", "reason", "remedy"],
      registers: [daemon.registry],
      collect() {
        this.reset();
        for (const { reason, remedy } of current()) this.inc({ node: node().name, reason, remedy });
      },
    });
  }

  /** `inherited` are those in the Node's report. Keeping them for a while stops a restart from hiding a fault. */
  problems(inherited: NodeProblem[] = []): NodeProblem[] {
    const isStarting = performance.now() - this.#startedAt < INHERIT_MS;
    const kept = inherited.filter(({ reason }) => isStarting && !this.#examined.has(reason));
    const all = [...kept, ...[...this.#found.values()].flat()];
    const distinct = new Map(all.map((problem) => [`${problem.reason} ${describeProblem(problem)}`, problem]));
    return [...distinct.keys()]
      .sort()
      .flatMap((key) => distinct.get(key) ?? [])
      .slice(0, MAX_PROBLEMS);
  }

  /** Replaces the problems of one source, which is known by the reasons that it can give. */
  readonly report = (reasons: string[], found: NodeProblem[]): void => {
    const { recorder } = this.#daemon;
    const before = this.#found.get(reasons.join());
    const problems = found.slice(0, MAX_OF_ONE_SOURCE).map(shortened);
    this.#found.set(reasons.join(), problems);
    for (const reason of reasons) this.#examined.add(reason);
    for (const problem of problems) recorder.warn(this.#node(), problem.reason, describeProblem(problem));
    for (const old of before ?? []) {
      if (problems.some(({ reason }) => reason === old.reason)) continue;
      recorder.resolve(this.#node(), old.reason, describeProblem(old));
    }
    if (!isSame(before, problems)) this.#onChange();
  };

  /** Runs a monitor again and again, until `signal` aborts. */
  async watch({ reasons, find }: Monitor, signal: AbortSignal): Promise<void> {
    let last: NodeProblem[] = [];
    for (let waitMs = CONFIRM_MS; ; ) {
      await pause(waitMs, signal);
      if (signal.aborted) return;
      const started = performance.now();
      const found = await Promise.try(find).catch((error) => {
        this.#daemon.log.debug(detailsOf(error), `cannot check for ${reasons.join(", ")}: ${messageOf(error)}`);
      });
      waitMs = Math.max(PERIOD_MS, PAUSE_FACTOR * (performance.now() - started));
      if (!found) continue;
      if (found.length > 0 && last.length === 0) waitMs = CONFIRM_MS;
      else this.report(reasons, found);
      last = found;
    }
  }
}

function shortened({ problem, remedy, ...rest }: NodeProblem): NodeProblem {
  const cut = (text: string): string => text.slice(0, MAX_TEXT).toWellFormed();
  return { ...rest, problem: cut(problem), remedy: cut(remedy) };
}
