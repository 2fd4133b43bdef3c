import { hash } from "node:crypto";

const KINDS = { peers: 1, ports: 3, verdicts: 4 };
const SPAN = 2 ** 28;

// The fixed numbers. A packet may come with a priority of 0:2, so no rule reads one before it has set it.
export const ANYONE = "0:1";
export const EVERY_PORT = "0:2";
export const ANY_POD = "0:3";
export const ACTION_IDS = { Accept: "0:11", Deny: "0:12", Pass: "0:13" };

/**
 * Numbers things of one kind, in the form that nft gives a packet's priority, and keeps one of each meaning for as long
 * as it is in use. A number follows from the meaning, so it stays the same while others come and go, and across restarts.
 */
export class Ids<T extends object> {
  readonly #base: number;
  readonly #byDigest = new Map<string, { number: number; value: WeakRef<T> }>();
  readonly #taken = new Set<number>();
  readonly #collected = new FinalizationRegistry<string>((digest) => {
    const entry = this.#byDigest.get(digest);
    if (!entry || entry.value.deref()) return;
    this.#taken.delete(entry.number);
    this.#byDigest.delete(digest);
  });

  constructor(kind: keyof typeof KINDS) {
    this.#base = KINDS[kind] * SPAN;
  }

  of(meaning: string, make: (id: string) => T): T {
    const digest = hash("sha256", meaning);
    const entry = this.#byDigest.get(digest);
    const known = entry?.value.deref();
    if (known) return known;
    const number = entry?.number ?? this.#take(Number.parseInt(digest.slice(0, 7), 16));
    const made = make(`${(number >>> 16).toString(16)}:${(number & 0xffff).toString(16)}`);
    this.#byDigest.set(digest, { number, value: new WeakRef(made) });
    this.#collected.register(made, digest);
    return made;
  }

  #take(start: number): number {
    for (let step = 0; ; step++) {
      const number = this.#base + ((start + step) % SPAN);
      if (this.#taken.has(number)) continue;
      this.#taken.add(number);
      return number;
    }
  }
}
