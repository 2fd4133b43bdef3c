/**
 * Cuts the span of some sorted rows' first words into equal buckets, about one for each row, so that a search starts
 * near its answer and spares most of its cache misses. Rows that crowd into one bucket only lose that gain.
 */
export class Buckets {
  private readonly least: number;
  private readonly most: number;
  private readonly shift: number;
  private readonly starts: Uint32Array;

  constructor(words: Uint32Array, stride: number, count: number) {
    this.least = words[0] ?? 0;
    this.most = words[(count - 1) * stride] ?? 0;
    this.shift = Math.max(0, Math.clz32(count) - Math.clz32(this.most - this.least));
    this.starts = new Uint32Array(this.of(this.most) + 2);
    for (let bucket = 0, row = 0; bucket < this.starts.length; bucket++) {
      while (row < count && this.of(words[row * stride] ?? 0) < bucket) row++;
      this.starts[bucket] = row;
    }
  }

  /** A word outside the span gets the nearest bucket. */
  of(word: number): number {
    return (Math.min(Math.max(word, this.least), this.most) - this.least) >>> this.shift;
  }

  /** The first row that is in this bucket or a later one. */
  startOf(bucket: number): number {
    return this.starts[bucket] ?? 0;
  }
}
