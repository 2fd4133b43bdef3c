import { Address, bitsOf, type Family } from "./address.ts";
import { Buckets } from "./buckets.ts";
import { sortedRows } from "./sort.ts";

/** Fewer rows stay in the processor's cache, where a plain binary search is quick. */
const MANY = 256;

/**
 * Ranges of one family in one flat array: a row is the words of a first address, then those of a last.
 * A million take 8 MB (IPv6: 32 MB) and give the garbage collector nothing to trace.
 * It is "normal" when the rows are in order and neither overlap nor touch.
 */
export class PackedRanges {
  readonly family: Family;
  count = 0;
  private readonly width: number;
  private readonly expected: number;
  private words: Uint32Array = new Uint32Array(16);
  /** Made by the first search, after which no row is added. */
  private buckets: Buckets | undefined;

  /** Room for `expected` rows is made at once, when the first few are not enough. */
  constructor(family: Family, expected = 0) {
    this.family = family;
    this.expected = expected;
    this.width = bitsOf(family) / 32;
  }

  push(first: Address, last: Address): void {
    const at = this.addRow();
    this.write(at, first);
    this.write(at + this.width, last);
  }

  /** For IPv4 alone, whose addresses are one word each. */
  pushWords(first: number, last: number): void {
    const at = this.addRow();
    this.words[at] = first;
    this.words[at + 1] = last;
  }

  first(row: number): Address {
    return this.read(2 * row * this.width);
  }

  last(row: number): Address {
    return this.read((2 * row + 1) * this.width);
  }

  /** The same addresses in normal form. This object must not be used again. */
  normalise(): PackedRanges {
    const { words, width, count } = this;
    const normal = new PackedRanges(this.family);
    if (count === 0) return normal;
    const rows = sortedRows(words, width, count);
    const stride = 2 * width;
    let open = 0;
    for (let at = stride; at < rows.length; at += stride) {
      if (distance(rows, open + width, at, width) > 1) {
        open += stride;
        for (let word = 0; word < stride; word++) rows[open + word] = rows[at + word] ?? 0;
      } else if (distance(rows, open + width, at + width, width) > 0) {
        for (let word = width; word < stride; word++) rows[open + word] = rows[at + word] ?? 0;
      }
    }
    const end = open + stride;
    // A copy is worth its time only where it frees much.
    normal.words = 2 * end * rows.BYTES_PER_ELEMENT < rows.buffer.byteLength ? rows.slice(0, end) : rows;
    normal.count = end / stride;
    return normal;
  }

  /** In normal form, the last row that starts at or before `address`, or -1. */
  search(address: Address): number {
    const { words, width } = this;
    let low = 0;
    let high = this.count;
    if (high >= MANY) {
      this.buckets ??= new Buckets(words, 2 * width, high);
      const bucket = this.buckets.of(address.a >>> 0);
      low = this.buckets.startOf(bucket);
      high = this.buckets.startOf(bucket + 1);
    }
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.compare(2 * middle * width, address) <= 0) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  endsAtOrAfter(row: number, address: Address): boolean {
    return this.compare((2 * row + 1) * this.width, address) >= 0;
  }

  /** The sign of the address at `at` less `address`, with no object made. */
  private compare(at: number, address: Address): number {
    const { words } = this;
    const top = (words[at] ?? 0) - (address.a >>> 0);
    if (top !== 0 || this.family === 4) return top;
    return (
      (words[at + 1] ?? 0) - (address.b >>> 0) ||
      (words[at + 2] ?? 0) - (address.c >>> 0) ||
      (words[at + 3] ?? 0) - (address.d >>> 0)
    );
  }

  private addRow(): number {
    const at = this.count++ * 2 * this.width;
    if (at === this.words.length) {
      const larger = new Uint32Array(2 * Math.max(at, this.expected * this.width));
      larger.set(this.words);
      this.words = larger;
    }
    return at;
  }

  private read(at: number): Address {
    const { words } = this;
    const a = (words[at] ?? 0) | 0;
    if (this.family === 4) return new Address(4, a, 0, 0, 0);
    return new Address(6, a, (words[at + 1] ?? 0) | 0, (words[at + 2] ?? 0) | 0, (words[at + 3] ?? 0) | 0);
  }

  private write(at: number, address: Address): void {
    const { words } = this;
    words[at] = address.a;
    if (this.family === 4) return;
    words[at + 1] = address.b;
    words[at + 2] = address.c;
    words[at + 3] = address.d;
  }
}

/** The address at `to` less the one at `from`. It is exact near zero, and elsewhere only its sign is. */
function distance(words: Uint32Array, from: number, to: number, width: number): number {
  let sum = 0;
  for (let word = 0; word < width; word++) sum = sum * 2 ** 32 + ((words[to + word] ?? 0) - (words[from + word] ?? 0));
  return sum;
}
