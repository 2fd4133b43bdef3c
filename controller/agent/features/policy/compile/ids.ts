import { hash } from "node:crypto";

const KINDS = { pods: 1, ranges: 2, ports: 3 };
const SPAN = 2 ** 28;

export const ANYONE = "0:1";
export const EVERY_PORT = "0:2";

/**
 * Numbers the classes of one table, in the form that nft gives a packet's priority. A number follows from what its
 * class means, so it stays the same while other classes come and go, and across restarts.
 */
export class Ids {
  readonly #known = new Map<string, string>();
  readonly #taken = new Set<number>();

  of(kind: keyof typeof KINDS, meaning: string): string {
    return this.#known.getOrInsertComputed(`${kind} ${meaning}`, () => {
      const start = hash("sha256", meaning, "buffer").readUInt32BE();
      for (let step = 0; ; step++) {
        const id = KINDS[kind] * SPAN + ((start + step) % SPAN);
        if (this.#taken.has(id)) continue;
        this.#taken.add(id);
        return `${(id >>> 16).toString(16)}:${(id & 0xffff).toString(16)}`;
      }
    });
  }
}
