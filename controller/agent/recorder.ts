import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { Counter, Gauge } from "prom-client";
import type { Logger } from "../runtime/log.ts";
import type { AgentContext } from "./features/index.ts";
import { describeAttachment } from "./ipam/attachment.ts";
import type { Scan } from "./ipam/index.ts";
import { type Attempt, logChanges } from "./kernel/apply.ts";
import type { Outcome } from "./kernel/nftables/index.ts";
import type { PeerState } from "./transport/peer.ts";

/** The most problems of one reason, since one cause can affect every peer. */
const MAX_NAMED = 5;
/**
 * How long the kernel must refuse changes before that is reported. A link that is down for a moment is not worth an
 * Event.
 */
const REFUSAL_GRACE_MS = 5000;

/** Tells the operator what the agent did, in logs, metrics and Events. */
export class NodeRecorder {
  readonly #log: Logger;
  readonly #warn: AgentContext["warn"];
  readonly #report: AgentContext["report"];
  readonly #leaks: Counter;
  readonly #fenced: Counter;
  readonly #changes: Counter;
  readonly #refusals: Gauge;
  #refusedSince: number | undefined;

  constructor({ registry, log, warn, report }: AgentContext) {
    const metric = (name: string, help: string) => ({ name: `podwire_${name}`, help, registers: [registry] });
    this.#log = log;
    this.#warn = warn;
    this.#report = report;
    this.#leaks = new Counter(metric("leaks_collected_total", "Allocations freed because their pod was gone."));
    this.#fenced = new Counter(metric("pods_fenced_total", "Pods cut off because another node holds their address."));
    this.#changes = new Counter({ ...metric("kernel_changes_total", "Changes to the kernel."), labelNames: ["kind"] });
    this.#refusals = new Gauge(metric("kernel_refusals", "Changes that the kernel refused when last tried."));
  }

  scanned({ leaked, conflicts }: Scan): void {
    this.#leaks.inc(leaked.length);
    this.#fenced.inc(conflicts.length);
    for (const attachment of leaked) this.#log.info(`freed ${describeAttachment(attachment)}, whose veth is gone`);
    for (const { attachment, block } of conflicts) {
      const cause = `${block.cidr} now belongs to node ${block.node}`;
      this.#warn("PodFenced", `cut off ${describeAttachment(attachment)}: ${cause}; delete the pod to restart it`);
    }
  }

  routed(attempts: Attempt[], wasResync: boolean, peers: PeerState[]): void {
    const { made = [], refused = [] } = Object.groupBy(attempts, ({ error }) => (error ? "refused" : "made"));
    for (const [kind, { length }] of Map.groupBy(made, ({ kind }) => kind)) this.#changes.inc({ kind }, length);
    logChanges(this.#log, made);
    if (wasResync || refused.length > 0) this.#noteRefusals(refused);
    const reason = "PeerUnreachable";
    const cutOff = peers.filter(({ faults }) => faults.length > 0).slice(0, MAX_NAMED);
    this.#report(
      [reason],
      cutOff.flatMap(({ name, faults }) =>
        faults.map(({ problem, remedy }) => ({ reason, problem: `no path to node ${name}: ${problem}`, remedy })),
      ),
    );
  }

  wroteTable(outcome: Outcome): void {
    if (outcome !== "nothing") this.#changes.inc({ kind: "nftables" });
    if (outcome === "repaired") this.#log.warn("something changed or removed podwire's nftables table; wrote it again");
  }

  #noteRefusals(refused: Attempt[]): void {
    const now = performance.now();
    this.#refusals.set(refused.length);
    this.#refusedSince = refused.length > 0 ? (this.#refusedSince ?? now) : undefined;
    if (refused.length > 0 && now - (this.#refusedSince ?? now) < REFUSAL_GRACE_MS) return;
    const reason = "KernelRefused";
    const problems = refused.slice(0, MAX_NAMED).map(({ error }) => {
      const remedy = hasCode(error, "EEXIST")
        ? "another program made one like it, which may be in use: see podwire doctor"
        : "see podwire doctor";
      return { reason, problem: messageOf(error), remedy };
    });
    this.#report([reason], problems);
  }
}
