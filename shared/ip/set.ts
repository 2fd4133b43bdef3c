import { Address, type Family } from "./address.ts";
import { checkLength, type Prefix } from "./prefix.ts";
import { appendPrefixes, Range, type Span } from "./range.ts";

/** Any addresses of both families. It never changes. */
export class AddressSet {
  /** In order, and neither overlapping nor touching, so equal sets have equal ranges. */
  private readonly parts: readonly Range[];

  private constructor(parts: readonly Range[]) {
    this.parts = parts;
  }

  static of(spans: Iterable<Span>): AddressSet {
    const parts: Range[] = [];
    for (const range of Array.from(spans, Range.from).sort((x, y) => Address.compare(x.first, y.first))) {
      const open = parts.at(-1);
      if (open === undefined || !(open.overlaps(range) || open.last.next()?.equals(range.first))) parts.push(range);
      else if (!open.contains(range)) parts[parts.length - 1] = new Range(open.first, range.last);
    }
    return new AddressSet(parts);
  }

  get isEmpty(): boolean {
    return this.parts.length === 0;
  }

  get size(): bigint {
    return this.parts.reduce((sum, range) => sum + range.size, 0n);
  }

  union(other: AddressSet | Span): AddressSet {
    return AddressSet.of(this.parts.concat(rangesOf(other)));
  }

  intersect(other: AddressSet | Span): AddressSet {
    return this.subtract(this.subtract(other));
  }

  subtract(other: AddressSet | Span): AddressSet {
    const holes = rangesOf(other);
    const parts: Range[] = [];
    for (const part of this.parts) {
      let first: Address | undefined = part.first;
      for (const hole of holes) {
        if (first === undefined || !hole.overlaps(part)) continue;
        if (Address.compare(first, hole.first) < 0) parts.push(new Range(first, hole.first.add(-1)));
        first = hole.last.next();
      }
      if (first !== undefined && part.contains(first)) parts.push(new Range(first, part.last));
    }
    return new AddressSet(parts);
  }

  contains(span: Span): boolean {
    return this.parts.some((part) => part.contains(span));
  }

  overlaps(other: AddressSet | Span): boolean {
    return !this.intersect(other).isEmpty;
  }

  only(family: Family): AddressSet {
    return new AddressSet(this.parts.filter((part) => part.family === family));
  }

  prefixes(): Prefix[] {
    const prefixes: Prefix[] = [];
    for (const part of this.parts) appendPrefixes(prefixes, part.first, part.last);
    return prefixes;
  }

  ranges(): Range[] {
    return [...this.parts];
  }

  /** The lowest prefix of that length in the smallest aligned prefix of the set that holds one. */
  bestFit(family: Family, length: number): Prefix | undefined {
    checkLength(family, length);
    let best: Prefix | undefined;
    for (const prefix of this.only(family).prefixes()) {
      if (prefix.length <= length && prefix.length > (best?.length ?? -1)) best = prefix;
    }
    return best?.resize(length);
  }
}

function rangesOf(other: AddressSet | Span): Range[] {
  return other instanceof AddressSet ? other.ranges() : [Range.from(other)];
}
