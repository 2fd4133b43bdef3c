import type { Placement } from "./compile/subjects.ts";

/** How long other nodes are given to apply a pod's status, from when this node has seen it. */
const SPREAD_MS = 1000;

/** The links whose addresses other nodes may not know yet. */
export class Newcomers {
  /** By the link's name, when that ends. */
  #until = new Map<string, number>();

  /** When the next stops being new. */
  get dueAt(): number {
    return Math.min(...this.#until.values());
  }

  has({ link }: Placement): boolean {
    return this.#until.has(link.name);
  }

  update(placements: Placement[], now: number): void {
    const entries = placements.map(({ link, pod }): [string, number] => {
      const isListed = link.addresses.every((address) => pod?.addresses.includes(String(address)));
      return [link.name, isListed ? Math.min(this.#until.get(link.name) ?? 0, now + SPREAD_MS) : Infinity];
    });
    this.#until = new Map(entries.filter(([, until]) => until > now));
  }
}
