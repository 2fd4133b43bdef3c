// Keeps the cache on the node's links, in a loop of its own. Its failures cost speed, so none makes the agent unready.
import { release } from "node:os";
import { RESET_MARK } from "@podwire/shared/contracts/marks";
import { flushMarked } from "@podwire/shared/netlink/netfilter";
import { Netlink, Subscription } from "@podwire/shared/netlink/socket";
import { RTNLGRP_TC } from "@podwire/shared/netlink/traffic-filters";
import { messageOf } from "@podwire/shared/system/text";
import { Counter } from "prom-client";
import type { Fault } from "../../../api/warning.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import { pause } from "../../../store/waiting.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { netfilter } from "../../kernel/nftables/ruleset.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { type Cache, loadCache, whyNotLoaded } from "./cache.ts";
import { type Host, hostOf, install } from "./host.ts";
import { linksOf, NEW_POD_MS } from "./links.ts";
import { REASON, removeLeftovers } from "./removal.ts";
import { TABLE, tableFor } from "./rules.ts";
import { sysctlChanges } from "./sysctls.ts";

const RESYNC_MS = 30_000;
const SWEEP_MS = 2000;
const COUNTERS = {
  hits: "Packets that the fast path forwarded.",
  misses: "Forwarded packets of pods' established connections that went the usual way.",
} as const;

export class FastPathRunner implements FeatureRunner {
  readonly #context: AgentContext;
  readonly #host: Host;
  readonly #loop: ReconcileLoop;
  readonly #table = new TableReconciler(TABLE);
  readonly #changes = new Subscription([RTNLGRP_TC]);
  /** A sync lists the filters of every pod. */
  readonly #limiter = new RateLimiter(50);
  #cache: Cache | undefined;
  #state: NodeState | undefined;
  #isDirty = false;

  constructor(context: AgentContext) {
    const { settings, registry, log } = context;
    this.#context = context;
    this.#host = hostOf(new Netlink(), settings);
    this.#loop = new ReconcileLoop("agent_fast_path", registry, log);
    for (const counter of ["hits", "misses"] as const) {
      const count = (): number => this.#cache?.count(counter) ?? 0;
      new Counter({
        name: `podwire_fast_path_${counter}_total`,
        help: COUNTERS[counter],
        registers: [registry],
        collect() {
          this.reset();
          this.inc(count());
        },
      });
    }
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.#loop.run(() => this.#reconcile(), signal), this.#sweep(signal)]);
  }

  applied(state: NodeState): void {
    this.#isDirty ||= state !== this.#state;
    this.#state = state;
  }

  poll(): void {
    this.#isDirty = this.#changes.drain(() => true) || this.#isDirty;
    if (this.#isDirty && this.#limiter.isDue) this.#loop.wake();
    if (!this.#cache || this.#loop.failure) return;
    // Cached TCP flows stall without their sysctls, so those do not wait for the limiter.
    const { wanted } = sysctlChanges(this.#host.sysctlDir);
    if (this.#table.needsCheck || Object.keys(wanted).length > 0) this.#loop.wake();
  }

  /** Removes the conntrack entries of connections that have been reset. A large table is walked less often. */
  async #sweep(signal: AbortSignal): Promise<void> {
    const limiter = new RateLimiter(100);
    for (; !signal.aborted; await pause(SWEEP_MS, signal)) {
      if (!this.#cache || !limiter.isDue) continue;
      await limiter
        .run(() => flushMarked(netfilter(), RESET_MARK))
        .catch((error) => this.#context.warn(REASON, `reset connections stay in conntrack: ${messageOf(error)}`));
    }
  }

  async #reconcile(): Promise<number> {
    const state = this.#state;
    if (!state) return RESYNC_MS;
    this.#isDirty = false;
    try {
      return await this.#limiter.run(() => this.#sync(state));
    } catch (error) {
      const remedy = "remove that cause, or set fastPath to false";
      this.#report([{ problem: `the fast path cannot be kept up: ${messageOf(error)}`, remedy }]);
      throw error;
    }
  }

  async #sync(state: NodeState): Promise<number> {
    try {
      this.#cache ??= loadCache();
    } catch (error) {
      // An earlier agent's programs would get no new pod, and nobody would keep their sysctls.
      await removeLeftovers(state);
      this.#report([whyNotLoaded(error, release())]);
      return RESYNC_MS;
    }
    const names = linksOf(state, Date.now());
    const { exits, faults } = install(this.#host, this.#cache, names, state.settings);
    await this.#table.converge(tableFor(exits));
    this.#report(faults);
    return state.attachments.every(({ key }) => names.has(key)) ? RESYNC_MS : NEW_POD_MS / 3;
  }

  #report(faults: Fault[]): void {
    const problems = faults.map((fault) => ({ reason: REASON, ...fault }));
    this.#context.report([REASON], problems);
  }
}
