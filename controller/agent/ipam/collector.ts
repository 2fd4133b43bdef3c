import type { AddressStore, Transaction } from "@podwire/cni";

/**
 * How long a veth must be gone before its allocation counts as leaked. A DEL removes the veth a moment before it frees
 * the address, and that is no leak.
 */
export const LEAK_GRACE_MS = 5000;

/** Finds the allocations that no DEL will free. The evidence is that their veth is gone, seen under the store's lock. */
export class LeakCollector {
  readonly #graceMs: number;
  #suspectedAt = new Map<string, number>();

  constructor(graceMs = LEAK_GRACE_MS) {
    this.#graceMs = graceMs;
  }

  get hasSuspects(): boolean {
    return this.#suspectedAt.size > 0;
  }

  findLeaks({ liveness }: AddressStore, transaction: Transaction, now: number): string[] {
    const dead = [...transaction.entries.allocations.keys()].filter((key) =>
      liveness.isDead(key, () => transaction.detailsOf(key)),
    );
    const since = (key: string): number => this.#suspectedAt.get(key) ?? now;
    const leaks = dead.filter((key) => now - since(key) >= this.#graceMs);
    this.#suspectedAt = new Map(dead.filter((key) => !leaks.includes(key)).map((key) => [key, since(key)]));
    return leaks;
  }
}
