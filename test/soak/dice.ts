import { hash } from "node:crypto";

/** Seeded choices. Each user of chance has its own stream, so that timing does not change what another draws. */
export class Dice {
  readonly #stream: string;
  #drawn = 0;

  constructor(seed: number, name: string) {
    this.#stream = `${seed}/${name}`;
  }

  between(low: number, high: number): number {
    const fraction = hash("sha256", `${this.#stream}/${this.#drawn++}`, "buffer").readUInt32BE() / 2 ** 32;
    return low + fraction * (high - low);
  }

  chance(share: number): boolean {
    return this.between(0, 1) < share;
  }

  pick<T>(items: T[]): T {
    return items[Math.floor(this.between(0, items.length))];
  }

  shuffled<T>(items: T[]): T[] {
    const keyed = items.map((item) => ({ item, key: this.between(0, 1) }));
    return keyed.sort((a, b) => a.key - b.key).map(({ item }) => item);
  }
}
