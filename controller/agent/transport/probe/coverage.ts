import type { Prefix } from "@podwire/shared/ip";

/**
 * Which of a peer's blocks routers are known to deliver. Probes take the blocks in turn, and stay on one until it passes,
 * so a block that a router filters counts as a path that fails.
 */
export class Coverage {
  /** Those that passed when last tried, the longest ago first. */
  readonly #passed = new Set<string>();

  isWhole(blocks: Prefix[]): boolean {
    return blocks.every((block) => this.#passed.has(String(block)));
  }

  next(blocks: Prefix[]): Prefix | undefined {
    const current = new Map(blocks.map((block) => [String(block), block]));
    for (const key of this.#passed) if (!current.has(key)) this.#passed.delete(key);
    const [key = ""] = [...new Set(current.keys()).difference(this.#passed), ...this.#passed];
    return current.get(key);
  }

  note(block: Prefix | undefined, hasPassed: boolean): void {
    this.#passed.delete(String(block));
    if (block && hasPassed) this.#passed.add(String(block));
  }
}
