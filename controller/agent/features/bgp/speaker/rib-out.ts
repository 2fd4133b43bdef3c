// What one connection has told its router, and the updates that bring that up to date.

import { type Family, Prefix } from "@podwire/shared/ip";
import type { Announcement } from "./contract.ts";
import { encodeAnnouncements, encodeEndOfRib, encodeWithdrawals, type PathAttributes } from "./encode.ts";

/** The Adj-RIB-Out of one family. */
export class RibOut {
  readonly family: Family;
  readonly #path: Omit<PathAttributes, "communities">;
  #sent = new Set<string>();
  /** The communities that the router has on all of them. Undefined where all must be sent again. */
  #communities: string | undefined;
  #hasEnded = false;

  constructor(path: Omit<PathAttributes, "communities">) {
    this.family = path.nextHop.family;
    this.#path = path;
  }

  get size(): number {
    return this.#sent.size;
  }

  refresh(): void {
    this.#communities = undefined;
  }

  /** The caller must send all of them. */
  updatesFor({ prefixes, communities, isComplete }: Announcement): Buffer[] {
    const wanted = new Set(prefixes.filter((prefix) => prefix.includes(":") === (this.family === 6)));
    const parsed = (texts: Set<string>): Prefix[] => Array.from(texts, (text) => Prefix.parse(text));
    const attached = JSON.stringify(communities);
    const fresh = attached === this.#communities ? wanted.difference(this.#sent) : wanted;
    const updates = [
      ...encodeWithdrawals(this.family, parsed(this.#sent.difference(wanted))),
      ...encodeAnnouncements(parsed(fresh), { ...this.#path, communities }),
      ...(isComplete && !this.#hasEnded ? [encodeEndOfRib(this.family)] : []),
    ];
    this.#sent = wanted;
    this.#communities = attached;
    this.#hasEnded ||= isComplete;
    return updates;
  }
}
