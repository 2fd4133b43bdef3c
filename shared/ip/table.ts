import { Address, bitsOf, type Family } from "./address.ts";
import { Prefix } from "./prefix.ts";
import { type Entry, entry, fork, insert, longest, remove, type Trie, walk, within } from "./trie.ts";

/** The value for `parent` in place of its two halves, or undefined to keep them apart. */
export type RollUp<V> = (low: V, high: V, parent: Prefix) => V | undefined;

/** A map from prefixes of both families to values, which also answers what holds, or lies in, a prefix. */
export class PrefixTable<V> {
  private readonly roots: Record<Family, Trie<V>> = { 4: undefined, 6: undefined };

  constructor(entries: Iterable<readonly [Prefix, V]> = []) {
    for (const [prefix, value] of entries) this.set(prefix, value);
  }

  /** Counted on each call. */
  get size(): number {
    let count = 0;
    for (const root of [this.roots[4], this.roots[6]]) for (const _ of walk(root)) count++;
    return count;
  }

  set(prefix: Prefix, value: V): this {
    this.roots[prefix.family] = insert(this.roots[prefix.family], prefix, value);
    return this;
  }

  /** The value of exactly this prefix. */
  get(prefix: Prefix): V | undefined {
    const found = this.find(prefix);
    return found?.length === prefix.length ? found.value : undefined;
  }

  has(prefix: Prefix): boolean {
    return this.find(prefix)?.length === prefix.length;
  }

  /** Removes exactly this prefix, and says whether it was there. */
  delete(prefix: Prefix): boolean {
    if (!this.has(prefix)) return false;
    this.roots[prefix.family] = remove(this.roots[prefix.family], prefix);
    return true;
  }

  /** The smallest entry that holds all of `target`. An address with a zone matches nothing. */
  longestMatch(target: Address | Prefix): [Prefix, V] | undefined {
    const found = this.find(target);
    return found && toPair(found);
  }

  /** The entries that hold all of `target`, itself included, largest first. */
  containing(target: Address | Prefix): [Prefix, V][] {
    const pairs: [Prefix, V][] = [];
    for (
      let found = this.find(target);
      found;
      found = longest(this.roots[target.family], found.key, found.length - 1)
    ) {
      pairs.unshift(toPair(found));
    }
    return pairs;
  }

  /** The entries inside `prefix`, itself included, in order. */
  covered(prefix: Prefix): [Prefix, V][] {
    return Array.from(walk(within(this.roots[prefix.family], prefix)), toPair);
  }

  /**
   * A new table in which two halves of a prefix become that prefix wherever `merge` gives a value, again and
   * again upwards. An entry that the table already has is never overwritten.
   */
  rollUp(merge: RollUp<V>): PrefixTable<V> {
    const table = new PrefixTable<V>();
    table.roots[4] = rolledUp(this.roots[4], merge);
    table.roots[6] = rolledUp(this.roots[6], merge);
    return table;
  }

  /** Every entry, in the order of `Prefix.compare`. */
  *[Symbol.iterator](): Generator<[Prefix, V], undefined> {
    for (const root of [this.roots[4], this.roots[6]]) for (const found of walk(root)) yield toPair(found);
  }

  private find(target: Address | Prefix): Entry<V> | undefined {
    const root = this.roots[target.family];
    if (!(target instanceof Address)) return longest(root, target.first, target.length);
    return target.zone === undefined ? longest(root, target, bitsOf(target.family)) : undefined;
  }
}

function toPair<V>({ key, length, value }: Entry<V>): [Prefix, V] {
  return [new Prefix(key, length), value];
}

function rolledUp<V>(node: Trie<V>, merge: RollUp<V>): Trie<V> {
  if (!node) return undefined;
  const { key, length } = node;
  const low = rolledUp(node.low, merge);
  const high = rolledUp(node.high, merge);
  if (node.isEntry) return entry(key, length, node.value, low, high);
  if (low?.isEntry && high?.isEntry && low.length === length + 1 && high.length === length + 1) {
    const value = merge(low.value, high.value, new Prefix(low.key, length));
    const below = (half: Entry<V>): Trie<V> => fork(half.key, half.length, half.low, half.high);
    if (value !== undefined) return entry(low.key, length, value, below(low), below(high));
  }
  return fork(key, length, low, high);
}
