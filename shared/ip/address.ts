import { AddressError, refusal } from "./error.ts";
import { formatAddress } from "./format.ts";
import { scanIPv4, scanIPv6 } from "./scan.ts";

export type Family = 4 | 6;

/** The number of bits in an address of the family. */
export function bitsOf(family: Family): 32 | 128 {
  return family === 4 ? 32 : 128;
}

/** An IPv4 or IPv6 address. It never changes. A mapped address (`::ffff:10.0.0.1`) is IPv6 until `unmap`. */
export class Address {
  declare readonly family: Family;
  /** The interface after "%" in `fe80::1%eth0`. */
  declare readonly zone: string | undefined;
  // The bits, most significant first, as signed 32-bit words, which V8 keeps unboxed. IPv4 fills `a` alone,
  // so bit n is in the same place in both families.
  /** @internal */ declare readonly a: number;
  /** @internal */ declare readonly b: number;
  /** @internal */ declare readonly c: number;
  /** @internal */ declare readonly d: number;

  /** @internal */
  constructor(family: Family, a: number, b: number, c: number, d: number, zone?: string) {
    this.family = family;
    this.zone = zone;
    this.a = a;
    this.b = b;
    this.c = c;
    this.d = d;
  }

  /** Strict: no spaces, leading zeros, short forms or hostnames. */
  static parse(text: string): Address {
    const address = scanAddress(text, text.length);
    if (typeof address === "string") throw refusal(text, "an IP address", address);
    return address;
  }

  static tryParse(text: string): Address | undefined {
    const address = scanAddress(text, text.length);
    return typeof address === "string" ? undefined : address;
  }

  /** From 4 or 16 bytes in network order. */
  static fromBytes(bytes: Uint8Array): Address {
    if (bytes.length !== 4 && bytes.length !== 16) {
      throw new AddressError(`an IP address takes 4 or 16 bytes, not ${bytes.length}`);
    }
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    if (bytes.length === 4) return new Address(4, view.getInt32(0), 0, 0, 0);
    return new Address(6, view.getInt32(0), view.getInt32(4), view.getInt32(8), view.getInt32(12));
  }

  static fromBigInt(family: Family, value: bigint): Address {
    if (value >> BigInt(bitsOf(family)) !== 0n) throw new AddressError(`${value} is outside IPv${family}`);
    if (family === 4) return new Address(4, lowWord(value), 0, 0, 0);
    return new Address(6, lowWord(value >> 96n), lowWord(value >> 64n), lowWord(value >> 32n), lowWord(value));
  }

  /** For sorting: IPv4 first, then by value, then by zone. */
  static compare(x: Address, y: Address): number {
    if (x.family !== y.family) return x.family < y.family ? -1 : 1;
    if (x.a !== y.a) return x.a >>> 0 < y.a >>> 0 ? -1 : 1;
    if (x.b !== y.b) return x.b >>> 0 < y.b >>> 0 ? -1 : 1;
    if (x.c !== y.c) return x.c >>> 0 < y.c >>> 0 ? -1 : 1;
    if (x.d !== y.d) return x.d >>> 0 < y.d >>> 0 ? -1 : 1;
    return x.zone === y.zone ? 0 : (x.zone ?? "") < (y.zone ?? "") ? -1 : 1;
  }

  equals(other: Address): boolean {
    return Address.compare(this, other) === 0;
  }

  /** The address `n` further on, or back if negative. Throws past either end of the family. */
  add(n: number | bigint): Address {
    const value = this.toBigInt() + wholeNumber(n);
    if (value >> BigInt(bitsOf(this.family)) !== 0n) {
      throw new AddressError(`${this} ${n < 0 ? `- ${-n}` : `+ ${n}`} is outside IPv${this.family}`);
    }
    const sum = Address.fromBigInt(this.family, value);
    return new Address(sum.family, sum.a, sum.b, sum.c, sum.d, this.zone);
  }

  /** Undefined after the family's last address. */
  next(): Address | undefined {
    const { a, b, c, d, zone } = this;
    if (this.family === 4) return a === -1 ? undefined : new Address(4, (a + 1) | 0, 0, 0, 0);
    if (d !== -1) return new Address(6, a, b, c, (d + 1) | 0, zone);
    if (c !== -1) return new Address(6, a, b, (c + 1) | 0, 0, zone);
    if (b !== -1) return new Address(6, a, (b + 1) | 0, 0, 0, zone);
    return a === -1 ? undefined : new Address(6, (a + 1) | 0, 0, 0, 0, zone);
  }

  /** Undefined before the family's first address. */
  previous(): Address | undefined {
    const { family, a, b, c, d, zone } = this;
    if (d !== 0) return new Address(6, a, b, c, (d - 1) | 0, zone);
    if (c !== 0) return new Address(6, a, b, (c - 1) | 0, -1, zone);
    if (b !== 0) return new Address(6, a, (b - 1) | 0, -1, -1, zone);
    const rest = family === 4 ? 0 : -1;
    return a === 0 ? undefined : new Address(family, (a - 1) | 0, rest, rest, rest, zone);
  }

  /** Throws for IPv4, which has no zones. */
  withZone(zone: string): Address {
    return Address.parse(`${this.withoutZone()}%${zone}`);
  }

  withoutZone(): Address {
    return this.zone === undefined ? this : new Address(6, this.a, this.b, this.c, this.d);
  }

  /** The IPv4 address inside a mapped one; any other address as it is. */
  unmap(): Address {
    return this.isMapped ? new Address(4, this.d, 0, 0, 0) : this;
  }

  /** IPv4 as `::ffff:a.b.c.d`; IPv6 as it is. */
  toMapped(): Address {
    return this.family === 4 ? new Address(6, 0, 0, 0xffff, this.a) : this;
  }

  get isMapped(): boolean {
    return this.a === 0 && this.b === 0 && this.c === 0xffff;
  }

  /** `0.0.0.0` or `::`. */
  get isUnspecified(): boolean {
    return (this.a | this.b | this.c | this.d) === 0 && this.zone === undefined;
  }

  /** `127.0.0.0/8` or `::1`. Like the classes below, it sees through a mapped address. */
  get isLoopback(): boolean {
    const { family, a, b, c, d } = this.unmap();
    return family === 4 ? a >>> 24 === 127 : (a | b | c) === 0 && d === 1;
  }

  /** Link-local unicast: `169.254.0.0/16` or `fe80::/10`. */
  get isLinkLocal(): boolean {
    const { family, a } = this.unmap();
    return family === 4 ? a >>> 16 === 0xa9fe : a >>> 22 === 0xfe80 >>> 6;
  }

  /** `224.0.0.0/4` or `ff00::/8`. */
  get isMulticast(): boolean {
    const { family, a } = this.unmap();
    return family === 4 ? a >>> 28 === 0xe : a >>> 24 === 0xff;
  }

  /** `10.0.0.0/8`, `172.16.0.0/12`, `192.168.0.0/16` or `fc00::/7`. */
  get isPrivate(): boolean {
    const { family, a } = this.unmap();
    return family === 4 ? a >>> 24 === 10 || a >>> 20 === 0xac1 || a >>> 16 === 0xc0a8 : a >>> 25 === 0xfc >>> 1;
  }

  toBigInt(): bigint {
    const a = BigInt(this.a >>> 0);
    if (this.family === 4) return a;
    return (a << 96n) | (BigInt(this.b >>> 0) << 64n) | (BigInt(this.c >>> 0) << 32n) | BigInt(this.d >>> 0);
  }

  /** A new array of 4 or 16 bytes in network order. */
  toBytes(): Uint8Array {
    const bytes = new Uint8Array(bitsOf(this.family) / 8);
    const words = [this.a, this.b, this.c, this.d];
    for (let at = 0; at < bytes.length; at++) bytes[at] = (words[at >> 2] ?? 0) >>> (24 - 8 * (at & 3));
    return bytes;
  }

  /** The one canonical text (RFC 5952). */
  toString(): string {
    const text = formatAddress(this);
    return this.zone === undefined ? text : `${text}%${this.zone}`;
  }

  /** IPv6 with all 32 digits; IPv4 as `toString`. */
  toExpanded(): string {
    if (this.family === 4) return this.toString();
    const digits = this.toBigInt().toString(16).padStart(32, "0");
    return digits.replace(/.{4}(?!$)/g, "$&:") + (this.zone === undefined ? "" : `%${this.zone}`);
  }

  toJSON(): string {
    return this.toString();
  }
}

/** The address in `text[0, end)`, or the reason why there is none. */
export function scanAddress(text: string, end: number): Address | string {
  // IPv6 has a colon within its first five characters, where IPv4 has none.
  for (let at = 0; at < 5 && at < end; at++) if (text.charCodeAt(at) === 0x3a) return scanZoned(text, end);
  const word = scanIPv4(text, 0, end);
  if (typeof word !== "string") return new Address(4, word, 0, 0, 0);
  if (end === 0) return "it is empty";
  return text.indexOf(":") === text.lastIndexOf(":") ? word : scanZoned(text, end);
}

export function wholeNumber(n: number | bigint): bigint {
  if (typeof n === "number" && !Number.isSafeInteger(n)) {
    throw new AddressError(`${n} is not an exact whole number; past 2^53, pass a bigint`);
  }
  return BigInt(n);
}

function scanZoned(text: string, end: number): Address | string {
  const percent = text.indexOf("%");
  const zone = percent >= 0 && percent < end ? text.slice(percent + 1, end) : undefined;
  const g = scanIPv6(text, zone === undefined ? end : percent);
  if (typeof g === "string") return g;
  // A zone travels into commands and rules with its address, so it may hold nothing that they would interpret.
  if (zone !== undefined && !/^[\w.-]{1,64}$/.test(zone))
    return 'a zone takes 1 to 64 letters, digits, ".", "_" or "-"';
  return new Address(6, (g[0] << 16) | g[1], (g[2] << 16) | g[3], (g[4] << 16) | g[5], (g[6] << 16) | g[7], zone);
}

function lowWord(value: bigint): number {
  return Number(BigInt.asIntN(32, value)) | 0;
}
