// A path-compressed binary trie of one family. It is at most 129 nodes deep, so recursion is safe.

import type { Address } from "./address.ts";
import { bitAt, commonBits } from "./bits.ts";
import type { Prefix } from "./prefix.ts";

interface Branch<V> {
  /** Only its first `length` bits count, so a fork borrows the address of any node below it. */
  readonly key: Address;
  readonly length: number;
  low: Trie<V>;
  high: Trie<V>;
}

export interface Entry<V> extends Branch<V> {
  readonly isEntry: true;
  readonly value: V;
}

/** Always has both children. */
interface Fork<V> extends Branch<V> {
  readonly isEntry: false;
  readonly value: undefined;
}

export type Trie<V> = Entry<V> | Fork<V> | undefined;

export function entry<V>(key: Address, length: number, value: V, low?: Trie<V>, high?: Trie<V>): Entry<V> {
  return { key, length, low, high, isEntry: true, value };
}

/** A fork, or the only child where there is nothing to fork. */
export function fork<V>(key: Address, length: number, low: Trie<V>, high: Trie<V>): Trie<V> {
  return low && high ? { key, length, low, high, isEntry: false, value: undefined } : (low ?? high);
}

export function insert<V>(node: Trie<V>, prefix: Prefix, value: V): Trie<V> {
  const { first, length } = prefix;
  if (!node) return entry(first, length, value);
  const shared = Math.min(commonBits(node.key, first), length);
  if (shared < node.length) {
    const other = shared === length ? undefined : entry(first, length, value);
    const [low, high] = bitAt(node.key, shared) ? [other, node] : [node, other];
    return other ? fork(first, shared, low, high) : entry(first, length, value, low, high);
  }
  if (length === node.length) return entry(first, length, value, node.low, node.high);
  if (bitAt(first, node.length)) node.high = insert(node.high, prefix, value);
  else node.low = insert(node.low, prefix, value);
  return node;
}

/** `prefix` must be in the trie. */
export function remove<V>(node: Trie<V>, prefix: Prefix): Trie<V> {
  if (!node) return undefined;
  if (node.length < prefix.length) {
    if (bitAt(prefix.first, node.length)) node.high = remove(node.high, prefix);
    else node.low = remove(node.low, prefix);
    if (node.isEntry) return node;
  }
  return fork(node.key, node.length, node.low, node.high);
}

/** The longest entry that holds the first `length` bits of `address`. */
export function longest<V>(root: Trie<V>, address: Address, length: number): Entry<V> | undefined {
  let best: Entry<V> | undefined;
  for (let node = root; node && node.length <= length; node = toward(node, address)) {
    // Forks go unchecked: a wrong turn shows at the next entry.
    if (!node.isEntry) continue;
    if (commonBits(node.key, address) < node.length) break;
    best = node;
  }
  return best;
}

/** The part of the trie that lies inside `prefix`. */
export function within<V>(root: Trie<V>, prefix: Prefix): Trie<V> {
  let node = root;
  while (node && node.length < prefix.length) node = toward(node, prefix.first);
  return node && prefix.contains(node.key) ? node : undefined;
}

/** The entries in the order of `Prefix.compare`. */
export function* walk<V>(root: Trie<V>): Generator<Entry<V>, undefined> {
  for (const waiting = [root]; waiting.length > 0; ) {
    const node = waiting.pop();
    if (node) waiting.push(node.high, node.low);
    if (node?.isEntry) yield node;
  }
}

function toward<V>(node: Branch<V>, address: Address): Trie<V> {
  return bitAt(address, node.length) ? node.high : node.low;
}
