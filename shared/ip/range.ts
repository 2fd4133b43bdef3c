import { Address, type Family } from "./address.ts";
import { commonBits, fillAfter, significantBits, trailingOnesStart } from "./bits.ts";
import { refusal } from "./error.ts";
import { Prefix } from "./prefix.ts";

/** Anything that stands for consecutive addresses. */
export type Span = Address | Prefix | Range;

/** The addresses from `first` to `last`, both included. It never changes, is never empty and has no zone. */
export class Range {
  declare readonly first: Address;
  declare readonly last: Address;

  /** @internal */
  constructor(first: Address, last: Address) {
    this.first = first;
    this.last = last;
  }

  /** Throws if the families differ or `last` is before `first`. */
  static of(first: Address, last: Address): Range {
    const range = new Range(first.withoutZone(), last.withoutZone());
    if (first.family !== last.family) throw refusal(`${range}`, "a range", "it mixes IPv4 and IPv6");
    if (Address.compare(range.first, range.last) > 0) {
      throw refusal(`${range}`, "a range", "it ends before it starts; put the lower address first");
    }
    return range;
  }

  /** The same addresses as a range. */
  static from(span: Span): Range {
    return span instanceof Address ? Range.of(span, span) : new Range(span.first, span.last);
  }

  /** Reads `first-last`. */
  static parse(text: string): Range {
    if (text.includes("%")) throw refusal(text, "a range", "a range takes no zone");
    const [first, last, extra] = text.split("-", 3);
    if (!first || !last || extra !== undefined) throw refusal(text, "a range", "write it as FIRST-LAST");
    return Range.of(Address.parse(first), Address.parse(last));
  }

  get family(): Family {
    return this.first.family;
  }

  get size(): bigint {
    return this.last.toBigInt() - this.first.toBigInt() + 1n;
  }

  equals(other: Range): boolean {
    return this.first.equals(other.first) && this.last.equals(other.last);
  }

  /** Whether all of `other` is inside. Never true of an address with a zone. */
  contains(other: Span): boolean {
    if (!(other instanceof Address)) return this.contains(other.first) && this.contains(other.last);
    return (
      other.zone === undefined && Address.compare(this.first, other) <= 0 && Address.compare(other, this.last) <= 0
    );
  }

  overlaps(other: Prefix | Range): boolean {
    return Address.compare(this.first, other.last) <= 0 && Address.compare(other.first, this.last) <= 0;
  }

  /** The fewest prefixes that hold exactly these addresses, in order. */
  prefixes(): Prefix[] {
    const prefixes: Prefix[] = [];
    eachPrefix(this.first, this.last, (prefix) => prefixes.push(prefix));
    return prefixes;
  }

  /** The prefix with exactly these addresses, if there is one. */
  toPrefix(): Prefix | undefined {
    const prefix = this.enclosingPrefix();
    return this.contains(prefix) ? prefix : undefined;
  }

  /** The smallest single prefix that holds these addresses, and maybe more. */
  enclosingPrefix(): Prefix {
    return Prefix.of(this.first, commonBits(this.first, this.last));
  }

  /** Every address, in order, made as it is asked for. */
  *addresses(): Generator<Address, undefined> {
    for (let at: Address | undefined = this.first; at !== undefined && this.contains(at); at = at.next()) yield at;
  }

  toString(): string {
    return `${this.first}-${this.last}`;
  }

  toJSON(): string {
    return this.toString();
  }
}

/** Visits, in order, the fewest prefixes that hold exactly the addresses from `start` to `last`. */
export function eachPrefix(start: Address, last: Address, visit: (prefix: Prefix) => void): void {
  const filledFrom = trailingOnesStart(last);
  for (let first: Address | undefined = start; first !== undefined; ) {
    const aligned = significantBits(first);
    const shared = commonBits(first, last);
    if (aligned <= shared && filledFrom <= shared) {
      visit(new Prefix(first, shared));
      return;
    }
    // What is left is not one prefix, so the next stays within the half that `last` is not in.
    const length = Math.max(aligned, shared + 1);
    visit(new Prefix(first, length));
    first = fillAfter(first, length).next();
  }
}
