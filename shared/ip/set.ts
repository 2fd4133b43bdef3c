import { Address, type Family } from "./address.ts";
import { MAX_ADDRESS, writeAddress, writeByte } from "./format.ts";
import { PackedRanges } from "./packed-ranges.ts";
import { checkLength, Prefix } from "./prefix.ts";
import { eachPrefix, Range, type Span } from "./range.ts";
import { scanDecimal, scanIPv4 } from "./scan.ts";
import { complement, intersection, union } from "./set-algebra.ts";
import { decodePrefixes, encodePrefixes } from "./set-bytes.ts";
import { parseSpan } from "./span.ts";

const COMMA = 0x2c;
const DOT = 0x2e;
const SLASH = 0x2f;

/** Any addresses of both families, without zones. It never changes: each operation gives a new set. */
export class AddressSet {
  // Both are in normal form.
  private readonly ipv4: PackedRanges;
  private readonly ipv6: PackedRanges;

  private constructor(ipv4: PackedRanges, ipv6: PackedRanges) {
    this.ipv4 = ipv4;
    this.ipv6 = ipv6;
  }

  /** The spans may overlap and come in any order. One call is far quicker than a `union` for each. */
  static of(spans: Iterable<Span>): AddressSet {
    return AddressSet.collect(spans, (span) => span);
  }

  /** From texts that `parseSpan` reads, such as those of `toJSON`. */
  static parse(texts: readonly string[]): AddressSet {
    return AddressSet.collect(texts, (text, ipv4) => (pushIfIPv4Prefix(text, ipv4) ? undefined : parseSpan(text)));
  }

  /** Reads what `toBytes` wrote. */
  static fromBytes(bytes: Uint8Array): AddressSet {
    return AddressSet.of(decodePrefixes(bytes));
  }

  private static collect<T>(items: Iterable<T>, toSpan: (item: T, ipv4: PackedRanges) => Span | undefined): AddressSet {
    const expected = Array.isArray(items) ? items.length : 0;
    const ipv4 = new PackedRanges(4, expected);
    const ipv6 = new PackedRanges(6, expected);
    for (const item of items) {
      const span = toSpan(item, ipv4);
      if (span === undefined) continue;
      const ranges = span.family === 4 ? ipv4 : ipv6;
      if (span instanceof Address) ranges.push(span, span);
      else ranges.push(span.first, span.last);
    }
    return new AddressSet(ipv4.normalise(), ipv6.normalise());
  }

  get isEmpty(): boolean {
    return this.ipv4.count + this.ipv6.count === 0;
  }

  get size(): bigint {
    return this.ranges().reduce((sum, range) => sum + range.size, 0n);
  }

  /** The length of `prefixes()`, without holding them: one IPv6 range can take 254. */
  get prefixCount(): number {
    let count = 0;
    this.eachPrefix(() => count++);
    return count;
  }

  equals(other: AddressSet): boolean {
    return this.subtract(other).isEmpty && other.subtract(this).isEmpty;
  }

  union(other: AddressSet | Span): AddressSet {
    return this.combine(other, union);
  }

  intersect(other: AddressSet | Span): AddressSet {
    return this.combine(other, intersection);
  }

  subtract(other: AddressSet | Span): AddressSet {
    return this.combine(other, (x, y) => intersection(x, complement(y)));
  }

  /** Every other address of both families. */
  complement(): AddressSet {
    return new AddressSet(complement(this.ipv4), complement(this.ipv6));
  }

  only(family: Family): AddressSet {
    return new AddressSet(
      family === 4 ? this.ipv4 : new PackedRanges(4),
      family === 6 ? this.ipv6 : new PackedRanges(6),
    );
  }

  /** Whether all of `other` is in the set. Never true of an address with a zone. */
  contains(other: AddressSet | Span): boolean {
    if (other instanceof Address) return other.zone === undefined && this.reaches(other, other);
    return other instanceof AddressSet ? other.subtract(this).isEmpty : this.reaches(other.first, other.last);
  }

  /** Whether any of `other` is in the set. */
  overlaps(other: AddressSet | Span): boolean {
    if (other instanceof Address) return this.contains(other);
    return other instanceof AddressSet ? !this.intersect(other).isEmpty : this.reaches(other.last, other.first);
  }

  /** The fewest prefixes that hold exactly these addresses, in order, IPv4 first. */
  prefixes(): Prefix[] {
    const prefixes: Prefix[] = [];
    this.eachPrefix((prefix) => prefixes.push(prefix));
    return prefixes;
  }

  /** The fewest ranges that hold exactly these addresses, in order, IPv4 first. */
  ranges(): Range[] {
    return [this.ipv4, this.ipv6].flatMap((ranges) =>
      Array.from({ length: ranges.count }, (_, row) => new Range(ranges.first(row), ranges.last(row))),
    );
  }

  /** The lowest prefix of that length in the smallest aligned prefix of the set that holds one. */
  bestFit(family: Family, length: number): Prefix | undefined {
    checkLength(family, length);
    let best: Prefix | undefined;
    this.only(family).eachPrefix((prefix) => {
      if (prefix.length <= length && prefix.length > (best?.length ?? -1)) best = prefix;
    });
    return best?.resize(length);
  }

  /** A compact form with a version, for storing: an IPv4 /24 takes four bytes. */
  toBytes(): Uint8Array {
    return encodePrefixes(this.prefixes());
  }

  /** The text of each of `prefixes()`. */
  toJSON(): string[] {
    return this.isEmpty ? [] : this.toString().split(",");
  }

  /** Its prefixes with a comma between each. */
  toString(): string {
    const room = MAX_ADDRESS + ",/128".length;
    let codes = new Uint8Array(room + 20 * this.ipv4.count + 32 * this.ipv6.count);
    let at = 0;
    this.eachPrefix(({ first, length }) => {
      if (at + room > codes.length) {
        const larger = new Uint8Array(2 * codes.length);
        larger.set(codes);
        codes = larger;
      }
      if (at > 0) codes[at++] = COMMA;
      at = writeAddress(codes, at, first);
      codes[at++] = SLASH;
      at = writeByte(codes, at, length);
    });
    return new TextDecoder().decode(codes.subarray(0, at));
  }

  private combine(other: AddressSet | Span, operate: (x: PackedRanges, y: PackedRanges) => PackedRanges): AddressSet {
    const set = other instanceof AddressSet ? other : AddressSet.of([other]);
    return new AddressSet(operate(this.ipv4, set.ipv4), operate(this.ipv6, set.ipv6));
  }

  /** Whether one range starts at or before `start` and ends at or after `end`. */
  private reaches(start: Address, end: Address): boolean {
    const ranges = start.family === 4 ? this.ipv4 : this.ipv6;
    const row = ranges.search(start);
    return row >= 0 && ranges.endsAtOrAfter(row, end);
  }

  private eachPrefix(visit: (prefix: Prefix) => void): void {
    for (const ranges of [this.ipv4, this.ipv6]) {
      for (let row = 0; row < ranges.count; row++) eachPrefix(ranges.first(row), ranges.last(row), visit);
    }
  }
}

/** Tiles `parent` in order: the largest of `used` that lie inside it, and the fewest prefixes for the rest. */
export function fillGaps(parent: Prefix, used: readonly Prefix[]): Prefix[] {
  const tiles: Prefix[] = [];
  for (const prefix of used.filter((each) => parent.contains(each)).sort(Prefix.compare)) {
    if (!tiles.at(-1)?.contains(prefix)) tiles.push(prefix);
  }
  return tiles.concat(AddressSet.of([parent]).subtract(AddressSet.of(tiles)).prefixes()).sort(Prefix.compare);
}

/** The commonest entry of a long list goes from text to words, which spares making three objects. */
function pushIfIPv4Prefix(text: string, ipv4: PackedRanges): boolean {
  const slash = text.length - (text.charCodeAt(text.length - 3) === SLASH ? 3 : 2);
  const length = text.charCodeAt(slash) === SLASH ? scanDecimal(text, slash + 1, 32) : -1;
  // Or each IPv6 prefix would pay for the wording of a refusal.
  const isDotted = text.charCodeAt(3) === DOT || text.charCodeAt(2) === DOT || text.charCodeAt(1) === DOT;
  const first = length > 0 && isDotted && scanIPv4(text, 0, slash);
  const hostBits = ~(-1 << (32 - length));
  if (typeof first !== "number" || (first & hostBits) !== 0) return false;
  ipv4.pushWords(first, first | hostBits);
  return true;
}
