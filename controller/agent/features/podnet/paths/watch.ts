// The agent's own watch of the paths to peers. It reports, and moves no path.

import { ECHO_GROUP } from "@podwire/shared/contracts/marks";
import { messageOf } from "@podwire/shared/system/text";
import { MAX_WATCHED_PEERS, type NodeProblem, PATH_REASONS } from "../../../../api/report.ts";
import { detailsOf } from "../../../../runtime/log.ts";
import { pause } from "../../../../store/waiting.ts";
import { udpPing } from "../../../kernel/udp-ping.ts";
import { cannotListen, mutedProblem } from "../../../transport/probe/report.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../../index.ts";
import { Echo, type Ends, Muted } from "./echo.ts";
import { arrives, examine, largestArriving, MIN_PACKET_BYTES } from "./examine.ts";
import { type Finding, pathProblems } from "./problems.ts";
import { fullSizeAt, spreadOver, type Target, targetsOf, waysFrom } from "./targets.ts";

const SWEEP_MS = 5000;
const TARGETS_PER_SECOND = 12;
/** With the tries that follow, a path is silent for ten seconds before it counts. An agent restarts in less. */
const TRIES = 4;
const REASONS = [...PATH_REASONS, "CannotProbe"];

type EchoTarget = Target & { echo: Ends };

export class PathWatch implements FeatureRunner {
  readonly #context: AgentContext;
  /** These two go by the peer's gateway and the transport, so a path that has moved starts afresh. */
  readonly #findings = new Map<string, Finding>();
  readonly #examining = new Set<string>();
  #echo: Echo | undefined;
  #failure: NodeProblem | undefined;
  #hasSwept = false;
  /** The targets of the last sweep, which hold while the state does and nothing fails. */
  #chosen: { state: NodeState; targets: Map<string, EchoTarget> } | undefined;

  constructor(context: AgentContext) {
    this.#context = context;
    try {
      this.#echo = new Echo("agent");
    } catch (error) {
      this.#failure = cannotListen(messageOf(error), ECHO_GROUP.agent);
    }
  }

  poll(): void {
    const localNode = this.#context.state()?.datapath.localNode;
    this.#echo?.poll(
      ({ from, to }) =>
        localNode?.gateways.some((gateway) => gateway.equals(to)) === true &&
        localNode.pooled.some((range) => range.contains(from)),
      // A node may be given a smaller MTU than its peers.
      localNode && fullSizeAt(localNode),
    );
  }

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const state = this.#context.state();
      await Promise.all([state && this.#sweep(state, signal), pause(state ? SWEEP_MS : 1000, signal)]);
    }
    this.#echo?.close();
  }

  async #sweep(state: NodeState, signal: AbortSignal): Promise<void> {
    const known = this.#chosen?.state === state && this.#findings.size === 0 ? this.#chosen.targets : undefined;
    const targets = known ?? new Map(this.#targets(state).map((target) => [keyOf(target), target]));
    this.#chosen = { state, targets };
    for (const key of this.#findings.keys()) if (!targets.has(key)) this.#findings.delete(key);
    const examinations: Promise<void>[] = [];
    for (const [key, target] of targets) {
      if (signal.aborted || !this.#echo) break;
      if (this.#examining.has(key)) continue;
      examinations.push(this.#track(key, this.#examine(this.#echo, target, state)));
      if (examinations.length % TARGETS_PER_SECOND === 0) await pause(1000, signal);
    }
    void Promise.all(examinations).then(() => {
      this.#hasSwept ||= this.#examining.size === 0;
      this.#report();
    });
  }

  /** A peer with a finding stays among them, though the choice of peers shifts as nodes come and go. */
  #targets(state: NodeState): EchoTarget[] {
    const { datapath, settings } = state;
    const failing = new Set(Array.from(this.#findings.values(), ({ peer }) => peer));
    const kept = failing.size > 0 ? datapath.peers.filter(({ name }) => failing.has(name)) : [];
    return [...kept.slice(0, MAX_WATCHED_PEERS), ...spreadOver(datapath.peers, settings.nodeName, MAX_WATCHED_PEERS)]
      .flatMap((peer) => targetsOf(peer, state))
      .filter((target): target is EchoTarget => target.echo !== undefined);
  }

  async #track(key: string, examination: Promise<Finding | undefined>): Promise<void> {
    this.#examining.add(key);
    try {
      const finding = await examination;
      if (finding) this.#findings.set(key, finding);
      if (finding || this.#findings.delete(key)) this.#report();
    } catch (error) {
      this.#context.log.debug(detailsOf(error), `cannot probe ${key}: ${messageOf(error)}`);
    } finally {
      this.#examining.delete(key);
    }
  }

  async #examine(echo: Echo, target: EchoTarget, { datapath }: NodeState): Promise<Finding | undefined> {
    const { peer, transport, size } = target;
    const ping = echo.between(target.echo);
    const verdict = await examine(ping, size, TRIES).catch((error) =>
      error instanceof Muted ? ("muted" as const) : Promise.reject(error),
    );
    let finding: Finding | undefined;
    if (verdict === "muted") finding = { peer, transport, verdict };
    if (verdict === "narrow") {
      // Measured once, so that a lossy path does not change the report all day.
      const mtu = this.#findings.get(keyOf(target))?.mtu ?? (await largestArriving(ping, size));
      finding = { peer, transport, verdict, mtu };
    }
    if (verdict === "silent") {
      const kernelAnswers = await arrives(udpPing(waysFrom(datapath.localNode)(target)), MIN_PACKET_BYTES, 2);
      // The path may have come back just now.
      if (kernelAnswers && (await ping(size))) return undefined;
      finding = { peer, transport, verdict: kernelAnswers ? "no-agent" : "silent" };
    }
    return finding && this.#isCurrent(target) ? finding : undefined;
  }

  /** Whether the path is still in use. It may have moved, or the peer left, while it was examined. */
  #isCurrent(target: EchoTarget): boolean {
    const state = this.#context.state();
    const peer = state?.datapath.peers.find(({ name }) => name === target.peer);
    return Boolean(state && peer && targetsOf(peer, state).some((each) => keyOf(each) === keyOf(target)));
  }

  #report(): void {
    const { report, settings } = this.#context;
    const findings = [...this.#findings.values()];
    // Until then, what an earlier agent reported stands.
    if (!this.#hasSwept && findings.length === 0) return;
    const muted = findings.some(({ verdict }) => verdict === "muted") ? [mutedProblem(settings)] : [];
    report(REASONS, [...(this.#failure ? [this.#failure] : muted), ...pathProblems(findings, settings)]);
  }
}

const keyOf = ({ echo, transport }: Target): string => `${echo?.to} by ${transport.name}`;
