import { Address } from "./address.ts";
import { bitAt, commonBits } from "./bits.ts";
import { Prefix } from "./prefix.ts";

/** A path-compressed binary trie. A node without an entry only forks, and has both children. */
interface Node<V> {
  readonly prefix: Prefix;
  entry: [Prefix, V] | undefined;
  low: Node<V> | undefined;
  high: Node<V> | undefined;
}

/** A map from prefixes of both families to values, which also answers what holds, or lies in, a prefix. */
export class PrefixTable<V> {
  private readonly roots: { 4: Node<V> | undefined; 6: Node<V> | undefined } = { 4: undefined, 6: undefined };

  set(prefix: Prefix, value: V): this {
    this.roots[prefix.family] = insert(this.roots[prefix.family], prefix, value);
    return this;
  }

  get(prefix: Prefix): V | undefined {
    const entry = this.longestMatch(prefix);
    return entry?.[0].length === prefix.length ? entry[1] : undefined;
  }

  delete(prefix: Prefix): boolean {
    if (this.longestMatch(prefix)?.[0].length !== prefix.length) return false;
    this.roots[prefix.family] = remove(this.roots[prefix.family], prefix);
    return true;
  }

  longestMatch(target: Address | Prefix): [Prefix, V] | undefined {
    return this.containing(target).at(-1);
  }

  /** The entries that hold all of `target`, itself included, largest first. */
  containing(target: Address | Prefix): [Prefix, V][] {
    const address = target instanceof Address ? target : target.first;
    const found: [Prefix, V][] = [];
    for (let node = this.roots[target.family]; node?.prefix.contains(target); node = child(node, address)) {
      if (node.entry) found.push([...node.entry]);
    }
    return found;
  }

  /** The entries inside `prefix`, itself included, in order. */
  covered(prefix: Prefix): [Prefix, V][] {
    let node = this.roots[prefix.family];
    while (node && node.prefix.length < prefix.length) node = child(node, prefix.first);
    return node && prefix.contains(node.prefix) ? collect(node, []) : [];
  }
}

function child<V>(node: Node<V>, address: Address): Node<V> | undefined {
  return bitAt(address, node.prefix.length) ? node.high : node.low;
}

function insert<V>(node: Node<V> | undefined, prefix: Prefix, value: V): Node<V> {
  if (!node) return { prefix, entry: [prefix, value], low: undefined, high: undefined };
  const length = Math.min(commonBits(node.prefix.first, prefix.first), node.prefix.length, prefix.length);
  let top = node;
  if (length < node.prefix.length) {
    top = { prefix: Prefix.of(prefix.first, length), entry: undefined, low: undefined, high: undefined };
    top[bitAt(node.prefix.first, length) ? "high" : "low"] = node;
  }
  if (length === prefix.length) top.entry = [prefix, value];
  else if (bitAt(prefix.first, length)) top.high = insert(top.high, prefix, value);
  else top.low = insert(top.low, prefix, value);
  return top;
}

function remove<V>(node: Node<V> | undefined, prefix: Prefix): Node<V> | undefined {
  if (!node) return undefined;
  if (node.prefix.length === prefix.length) node.entry = undefined;
  else if (bitAt(prefix.first, node.prefix.length)) node.high = remove(node.high, prefix);
  else node.low = remove(node.low, prefix);
  return node.entry || (node.low && node.high) ? node : (node.low ?? node.high);
}

function collect<V>(node: Node<V> | undefined, into: [Prefix, V][]): [Prefix, V][] {
  if (node?.entry) into.push([...node.entry]);
  return node ? collect(node.high, collect(node.low, into)) : into;
}
