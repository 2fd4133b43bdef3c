// Tells the cluster of the node's sessions. Each change is a write of the Node, so a short gap is left to the metrics.

import type { Family } from "@podwire/shared/ip";
import { BGP_REASON, type BgpReport, type SessionReport } from "../../../api/bgp-report.ts";
import { isSame } from "../../../api/parse.ts";
import type { NodeProblem } from "../../../api/report.ts";
import type { AgentContext } from "../index.ts";
import { type Outcome, problemOf, reportOf } from "./outcome.ts";

/** How long a session may be without a connection before it is reported: enough to connect again at once. */
const GRACE_MS = 3000;

export class SessionReporter {
  readonly #context: AgentContext;
  /** Undefined until this agent has something of its own to say. */
  #own: { report: BgpReport | undefined } | undefined;
  /** By peer, since when each session that is not established has been so. */
  #downSince = new Map<string, number>();
  #problems: NodeProblem[] | undefined;

  constructor(context: AgentContext) {
    this.#context = context;
  }

  /** An earlier agent's stands at first, or each restart would move the node's paths. */
  get report(): BgpReport | undefined {
    const { informers, settings } = this.#context;
    return this.#own ? this.#own.report : informers.nodes.get(settings.nodeName)?.report?.bgp;
  }

  /** `watchFailure` says why Services cannot be watched. */
  update(outcomes: Outcome[], routed: Family[], watchFailure: string | undefined): void {
    const now = performance.now();
    const before = this.report;
    const down = outcomes.filter(({ established }) => !established);
    this.#downSince = new Map(down.map(({ peer }) => [peer, this.#downSince.get(peer) ?? now]));
    const isSettled = ({ peer }: Outcome): boolean => now - (this.#downSince.get(peer) ?? -Infinity) >= GRACE_MS;
    const sessions = outcomes.map((outcome): SessionReport => {
      const { peer, router } = outcome;
      const last = before?.sessions.find((session) => session.peer === peer && session.router === router);
      // One that was down stays so until a try has shown otherwise.
      const isKnown = isSettled(outcome) && (outcome.established || outcome.error || last?.state !== "Down");
      return isKnown ? reportOf(outcome) : (last ?? { peer, router, state: "Connecting" });
    });
    this.#own = { report: sessions.length > 0 ? { sessions, routed } : undefined };
    if (!isSame(before, this.report)) this.#announce(before, sessions);

    const remedy = "let the agent list and watch Services and EndpointSlices";
    const problems = [
      ...outcomes.filter(isSettled).flatMap(problemOf),
      ...(watchFailure
        ? [{ reason: BGP_REASON, problem: `load-balancer addresses are not followed: ${watchFailure}`, remedy }]
        : []),
    ];
    const isUndecided = outcomes.some(
      (outcome, index) => sessions[index]?.state === "Down" && !(isSettled(outcome) && outcome.error),
    );
    if (isUndecided || isSame(problems, this.#problems)) return;
    this.#problems = problems;
    this.#context.report([BGP_REASON], problems);
  }

  #announce(before: BgpReport | undefined, sessions: SessionReport[]): void {
    for (const { peer, router, state } of sessions) {
      const was = before?.sessions.find((session) => session.peer === peer)?.state;
      if (state === "Established" && was !== state)
        this.#context.log.info(`the session of BGPPeer ${peer} with ${router} is established`);
    }
    this.#context.wake();
  }
}
