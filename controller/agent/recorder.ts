import { Counter, Gauge, type Registry } from "prom-client";
import type { Logger } from "../runtime/log.ts";
import { describeAttachment } from "./ipam/attachment.ts";
import type { Survey } from "./ipam/index.ts";
import type { Outcome } from "./kernel/nftables/index.ts";
import type { Attempt } from "./kernel/reconciler.ts";
import type { Adjacency } from "./transport/adjacency.ts";
import type { PeerState } from "./transport/peer.ts";
import type { Way } from "./transport/probe/message.ts";

/** Raises an Event about the node. */
export type Warn = (reason: string, message: string) => void;

/** One cause can affect every peer. */
const MAX_NAMED = 5;
/** A link that is down for a moment is not worth an Event. */
const TIMEOUT_MS = 5000;

/** Tells the operator what the agent did, in logs, metrics and Events. */
export class Journal {
  readonly #log: Logger;
  readonly #warn: Warn;
  readonly #leaks: Counter;
  readonly #fenced: Counter;
  readonly #changes: Counter;
  readonly #moves: Counter;
  readonly #refusals: Gauge;
  #refusedSince: number | undefined;

  constructor(registry: Registry, log: Logger, warn: Warn) {
    const metric = (name: string, help: string) => ({ name: `podwire_${name}`, help, registers: [registry] });
    this.#log = log;
    this.#warn = warn;
    this.#leaks = new Counter(metric("leaks_collected_total", "Allocations freed because their pod was gone."));
    this.#fenced = new Counter(metric("pods_fenced_total", "Pods cut off because another node holds their address."));
    this.#changes = new Counter({ ...metric("kernel_changes_total", "Changes to the kernel."), labelNames: ["kind"] });
    this.#moves = new Counter({ ...metric("path_changes_total", "Paths that probes moved."), labelNames: ["to"] });
    for (const to of ["direct", "vxlan"]) this.#moves.inc({ to }, 0);
    this.#refusals = new Gauge(metric("kernel_refusals", "Changes that the kernel refused when last tried."));
  }

  surveyed({ leaked, fenced }: Survey): void {
    this.#leaks.inc(leaked.length);
    this.#fenced.inc(fenced.length);
    for (const attachment of leaked) this.#log.info(`freed ${describeAttachment(attachment)}, whose veth is gone`);
    for (const { attachment, block } of fenced) {
      const cause = `${block.cidr} now belongs to node ${block.node}`;
      this.#warn("PodFenced", `cut off ${describeAttachment(attachment)}: ${cause}; delete the pod to restart it`);
    }
  }

  routed(attempts: Attempt[], readBack: boolean, peers: PeerState[]): void {
    const { made = [], refused = [] } = Object.groupBy(attempts, ({ failure }) => (failure ? "refused" : "made"));
    for (const [kind, { length }] of Map.groupBy(made, ({ kind }) => kind)) this.#changes.inc({ kind }, length);
    if (made.length > 0) {
      const first = made.slice(0, MAX_NAMED).map(({ state, object }) => `${state} ${object}`);
      this.#log.info({ changes: made.length, first }, "updated the kernel");
    }
    if (readBack || refused.length > 0) this.#noteRefusals(refused);
    const cutOff = peers.values().flatMap(({ name, paths }) => {
      return paths.flatMap((path) => (path.by === "none" ? `no path to node ${name}: ${path.reason}` : []));
    });
    if (readBack) for (const message of cutOff.take(MAX_NAMED)) this.#warn("PeerUnreachable", message);
  }

  moved({ peer, address, link }: Adjacency, to: Way): void {
    this.#moves.inc({ to });
    const between = `between this node and ${peer} (${address})`;
    if (to === "direct") this.#log.info(`pods' addresses pass ${between}, so the route is now direct`);
    else {
      const message = `pods' addresses stopped passing ${between}, so that traffic now takes the tunnel`;
      this.#warn(
        "DirectPathFailed",
        `${message}; if that is not meant, look for an address filter on the network of ${link}`,
      );
    }
  }

  filtered(outcome: Outcome): void {
    if (outcome !== "nothing") this.#changes.inc({ kind: "nftables" });
    if (outcome === "repaired") this.#log.warn("something changed or removed podwire's nftables table; wrote it again");
  }

  #noteRefusals(refused: Attempt[]): void {
    const now = performance.now();
    this.#refusals.set(refused.length);
    this.#refusedSince = refused.length > 0 ? (this.#refusedSince ?? now) : undefined;
    if (now - (this.#refusedSince ?? now) < TIMEOUT_MS) return;
    for (const { failure = "" } of refused.slice(0, MAX_NAMED)) {
      const advice = /EEXIST|exists/.test(failure)
        ? "another program made one like it, which may be in use: see podwire doctor"
        : "see podwire doctor";
      this.#warn("KernelRefused", `${failure}; ${advice}`);
    }
  }
}
