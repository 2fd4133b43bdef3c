/** What a soak did, and what it found. */
export class Tally {
  readonly counts = new Map<string, number>();
  readonly duplicates: string[] = [];
  readonly leaks: string[] = [];
  /** Broken connections, and calls that failed with no cause. */
  readonly failures: string[] = [];

  count(what: string, by = 1): void {
    this.counts.set(what, this.of(what) + by);
  }

  of(what: string): number {
    return this.counts.get(what) ?? 0;
  }
}
