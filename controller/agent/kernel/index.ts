// Programs the kernel: links, addresses, neighbours, routes and rules over netlink, and nftables. It is given desired
// state, and knows no feature. It imports runtime, api and shared.

import { RateLimiter } from "../../runtime/rate-limiter.ts";
import { type Attempt, applyAll, applyDifference } from "./apply.ts";
import type { DesiredState } from "./desired-state.ts";
import { type Host, readHost, type Target } from "./kind.ts";
import { TableReconciler } from "./nftables/index.ts";
import { mayHaveDrifted, subscribe, type WatchedLinks } from "./notifications.ts";

/** The resync period, for changes that cause no netlink notification. */
const RESYNC_MS = 30_000;

/** Keeps one scope of the kernel in its desired state, and detects when it may have drifted. */
export class KernelSync {
  /** Whether the kernel lacks something of the state that it was last given. */
  hasRefusals = false;
  readonly table: TableReconciler;
  readonly #target: Target;
  readonly #notifications = subscribe();
  readonly #limiter = new RateLimiter(20);
  #host: Host | undefined;
  #watched: WatchedLinks = new Map();
  #resyncAt = 0;

  constructor(target: Target) {
    this.#target = target;
    this.table = new TableReconciler(target.scope.nftablesTable);
  }

  /** Whether a full resync is due. Cheap enough to poll. */
  get isDirty(): boolean {
    this.#drain();
    return performance.now() >= this.#resyncAt && this.#limiter.isDue;
  }

  /**
   * Clears the dirty flag. Call it before reading anything of the host, so that a later change makes it dirty again.
   */
  markClean(): void {
    this.#resyncAt = performance.now() + RESYNC_MS;
  }

  markDirty(afterMs: number): void {
    this.#resyncAt = Math.min(this.#resyncAt, performance.now() + afterMs);
  }

  /** Lists all that the scope holds, and changes what differs. */
  resync(desired: DesiredState[]): Promise<Attempt[]> {
    return this.#limiter.run(() => {
      const { host, attempts } = applyAll(this.#target, desired);
      const fixed = desired.flatMap(({ tunnels = [] }) => tunnels).filter(({ vxlan }) => !vxlan.learning);
      this.#host = host;
      this.#watched = new Map(host.ownLinks.map((index) => [index, false]));
      for (const { name } of fixed) if (host.links.has(name)) this.#watched.set(this.indexOf(name), true);
      this.hasRefusals = attempts.some(({ error }) => error);
      return attempts;
    });
  }

  /** Replaces some peers' routes and neighbours, without listing the others'. */
  replace(before: DesiredState[], after: DesiredState[]): Attempt[] {
    this.#drain();
    const attempts = applyDifference(this.#host ?? readHost(this.#target, []), before, after);
    // Discard the notifications of these changes, or each node that joins would cost every agent a full resync.
    if (attempts.length > 0) this.#drain({ ownChanges: true });
    this.hasRefusals ||= attempts.some(({ error }) => error);
    return attempts;
  }

  /** The index that a link had at the last full resync. */
  readonly indexOf = (link: string): number | undefined => this.#host?.links.get(link)?.index;

  close(): void {
    this.#notifications.close();
  }

  #drain({ ownChanges = false } = {}): void {
    if (mayHaveDrifted(this.#notifications, this.#watched, ownChanges)) this.#resyncAt = 0;
  }
}
