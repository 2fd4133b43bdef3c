// Bit operations on an address's words. They keep the hot paths free of bigint.

import { Address, bitsOf } from "./address.ts";

/** A word with its top `n` bits set, for any whole `n`. */
function mask(n: number): number {
  return n <= 0 ? 0 : n >= 32 ? -1 : -1 << (32 - n);
}

/** The address with every bit after the first `n` cleared, and no zone. */
export function clearAfter(x: Address, n: number): Address {
  if (x.zone === undefined && significantBits(x) <= n) return x;
  return new Address(x.family, x.a & mask(n), x.b & mask(n - 32), x.c & mask(n - 64), x.d & mask(n - 96));
}

/** The address with every bit after the first `n` set, and no zone. */
export function fillAfter(x: Address, n: number): Address {
  if (x.family === 4) return new Address(4, x.a | ~mask(n), 0, 0, 0);
  return new Address(6, x.a | ~mask(n), x.b | ~mask(n - 32), x.c | ~mask(n - 64), x.d | ~mask(n - 96));
}

/** How many leading bits two addresses of one family share. */
export function commonBits(x: Address, y: Address): number {
  if (x.a !== y.a) return Math.clz32(x.a ^ y.a);
  if (x.b !== y.b) return 32 + Math.clz32(x.b ^ y.b);
  if (x.c !== y.c) return 64 + Math.clz32(x.c ^ y.c);
  return x.d !== y.d ? 96 + Math.clz32(x.d ^ y.d) : bitsOf(x.family);
}

/** The shortest prefix length at which the address has no host bits. */
export function significantBits(x: Address): number {
  return afterLastOne(x.a, x.b, x.c, x.d);
}

/** The shortest prefix length at which the address is the last of its prefix. */
export function trailingOnesStart(x: Address): number {
  return x.family === 4 ? afterLastOne(~x.a, 0, 0, 0) : afterLastOne(~x.a, ~x.b, ~x.c, ~x.d);
}

function afterLastOne(a: number, b: number, c: number, d: number): number {
  if (d !== 0) return 97 + Math.clz32(d & -d);
  if (c !== 0) return 65 + Math.clz32(c & -c);
  if (b !== 0) return 33 + Math.clz32(b & -b);
  return a !== 0 ? 1 + Math.clz32(a & -a) : 0;
}

/** Bit `n`, counted from 0 at the most significant. */
export function bitAt(x: Address, n: number): number {
  return ((n < 32 ? x.a : n < 64 ? x.b : n < 96 ? x.c : x.d) >>> (31 - (n & 31))) & 1;
}
