import { Address, bitsOf, type Family, scanAddress, wholeNumber } from "./address.ts";
import { clearAfter, commonBits, fillAfter, significantBits } from "./bits.ts";
import { AddressError, refusal } from "./error.ts";
import { scanDecimal } from "./scan.ts";

const SLASH = 0x2f;

/** How one prefix stands to another. Prefixes nest or are apart; they never overlap in part. */
export type Relation = "equal" | "contains" | "within" | "disjoint";

/** A network in CIDR form. It never changes, and has neither host bits nor a zone. */
export class Prefix {
  declare readonly first: Address;
  declare readonly length: number;

  /** @internal */
  constructor(first: Address, length: number) {
    this.first = first;
    this.length = length;
  }

  /** Strict: takes `address/length` and refuses host bits. */
  static parse(text: string): Prefix {
    const prefix = scanUnmasked(text);
    if (typeof prefix === "string") throw refusal(text, "a prefix", prefix);
    if (significantBits(prefix.first) <= prefix.length) return prefix;
    const fix = `write ${prefix.resize(prefix.length)} for the network, or ${Prefix.of(prefix.first)} for the one address`;
    throw refusal(text, "a prefix", `it has host bits set; ${fix}`);
  }

  static tryParse(text: string): Prefix | undefined {
    const prefix = scanUnmasked(text);
    return typeof prefix === "string" || significantBits(prefix.first) > prefix.length ? undefined : prefix;
  }

  /** The prefix of that length around an address; by default the address alone. */
  static of(address: Address, length: number = bitsOf(address.family)): Prefix {
    checkLength(address.family, length);
    return new Prefix(clearAfter(address, length), length);
  }

  /** For sorting: IPv4 first, then by first address, and a prefix before those within it. */
  static compare(x: Prefix, y: Prefix): number {
    return Address.compare(x.first, y.first) || Math.sign(x.length - y.length);
  }

  get family(): Family {
    return this.first.family;
  }

  get last(): Address {
    return fillAfter(this.first, this.length);
  }

  get size(): bigint {
    return 1n << BigInt(bitsOf(this.family) - this.length);
  }

  get isSingle(): boolean {
    return this.length === bitsOf(this.family);
  }

  /** `255.255.255.0` for a /24. */
  get mask(): Address {
    return clearAfter(fillAfter(this.first, 0), this.length);
  }

  /** `0.0.0.255` for a /24. */
  get hostMask(): Address {
    return fillAfter(clearAfter(this.first, 0), this.length);
  }

  equals(other: Prefix): boolean {
    return this.length === other.length && this.first.equals(other.first);
  }

  /** Whether all of `other` is inside. Never true of the other family, or of an address with a zone. */
  contains(other: Address | Prefix): boolean {
    if (other instanceof Prefix) return other.length >= this.length && this.contains(other.first);
    return other.family === this.family && other.zone === undefined && commonBits(this.first, other) >= this.length;
  }

  overlaps(other: Prefix): boolean {
    return this.contains(other.first) || other.contains(this.first);
  }

  relation(other: Prefix): Relation {
    if (!this.overlaps(other)) return "disjoint";
    return this.length === other.length ? "equal" : this.length < other.length ? "contains" : "within";
  }

  /** The address at index `n`, from 0. Throws outside the prefix. */
  nth(n: number | bigint): Address {
    if (n < 0 || n >= this.size) throw new AddressError(`${this} has addresses 0 to ${this.size - 1n}, not ${n}`);
    return this.first.add(n);
  }

  /** The inverse of `nth`; undefined outside the prefix. */
  indexOf(address: Address): bigint | undefined {
    return this.contains(address) ? address.toBigInt() - this.first.toBigInt() : undefined;
  }

  /** How many subnets of that length fit. */
  subnetCount(length: number): bigint {
    checkLength(this.family, length);
    if (length < this.length) throw new AddressError(`a /${length} is larger than ${this}, so it is no subnet of it`);
    return 1n << BigInt(length - this.length);
  }

  /** The subnet of that length at index `n`, from 0. Throws outside the prefix. */
  subnet(length: number, n: number | bigint): Prefix {
    const count = this.subnetCount(length);
    if (n < 0 || n >= count) throw new AddressError(`${this} has /${length} subnets 0 to ${count - 1n}, not ${n}`);
    return new Prefix(this.first, length).add(n);
  }

  /** Every subnet of that length, in order, made as it is asked for. */
  *subnets(length: number): Generator<Prefix, undefined> {
    let first: Address | undefined = this.subnet(length, 0).first;
    for (; first !== undefined && this.contains(first); first = fillAfter(first, length).next()) {
      yield new Prefix(first, length);
    }
  }

  /** The prefix of the same size `n` further on, or back if negative. Throws past either end of the family. */
  add(n: number | bigint): Prefix {
    return new Prefix(this.first.add(wholeNumber(n) * this.size), this.length);
  }

  /** The other half of the next larger prefix; a /0 has none. */
  sibling(): Prefix | undefined {
    return this.length === 0 ? undefined : this.add(significantBits(this.first) === this.length ? -1 : 1);
  }

  /** The enclosing prefix for a shorter length, the first subnet for a longer one. */
  resize(length: number): Prefix {
    return Prefix.of(this.first, length);
  }

  toString(): string {
    return `${this.first.toString()}/${this.length}`;
  }

  toJSON(): string {
    return this.toString();
  }
}

/** Reads an address with the length of its network, as an interface has: `10.0.0.5/24`. */
export function parseInterfaceAddress(text: string): { address: Address; prefix: Prefix } {
  const scanned = scanUnmasked(text);
  if (typeof scanned === "string") throw refusal(text, "an address with a prefix length", scanned);
  return { address: scanned.first, prefix: Prefix.of(scanned.first, scanned.length) };
}

export function checkLength(family: Family, length: number): void {
  if (!Number.isInteger(length) || length < 0 || length > bitsOf(family)) {
    throw new AddressError(`an IPv${family} prefix length is from 0 to ${bitsOf(family)}, not ${length}`);
  }
}

/** The result may have host bits, so it must not leave this file unchecked. */
function scanUnmasked(text: string): Prefix | string {
  // The slash is near the end, where a loop finds it sooner than a call to `indexOf` returns.
  let slash = text.length - 1;
  while (slash >= 0 && text.charCodeAt(slash) !== SLASH) slash--;
  if (slash < 0) return "it has no length; write it as 10.0.0.0/24, or add /32 (IPv6: /128) for one address";
  const address = scanAddress(text, slash);
  if (typeof address === "string") return address;
  if (address.zone !== undefined) return "a prefix takes no zone";
  const bits = bitsOf(address.family);
  const length = scanDecimal(text, slash + 1, bits);
  return length < 0
    ? `the length must be from 0 to ${bits}, with no sign or leading zero`
    : new Prefix(address, length);
}
