// Text is written as character codes, because joining many short strings costs several times as much.
// Each writer starts at `at` and returns where it stopped.

import type { Address } from "./address.ts";

const DOT = 0x2e;
const COLON = 0x3a;
const ZERO = 0x30;
const LOWER_A = 0x61;

/** Eight groups of four digits, and seven colons. */
export const MAX_ADDRESS = 39;

let scratch: Uint8Array | undefined;

/** The canonical text, without the zone. */
export function formatAddress(address: Address): string {
  // Writing straight to a plain array would slow the writers several times over for their other callers.
  scratch ??= new Uint8Array(MAX_ADDRESS);
  const codes = new Array<number>(writeAddress(scratch, 0, address));
  for (let at = 0; at < codes.length; at++) codes[at] = scratch[at] ?? 0;
  return String.fromCharCode.apply(null, codes);
}

/** Writes the canonical text, without the zone. */
export function writeAddress(out: Uint8Array, at: number, address: Address): number {
  const { a, b, c, d } = address;
  if (address.family === 4) return writeIPv4(out, at, a);
  if (!address.isMapped)
    return writeIPv6(out, at, [a >>> 16, a & 0xffff, b >>> 16, b & 0xffff, c >>> 16, c & 0xffff, d >>> 16, d & 0xffff]);
  for (const character of "::ffff:") out[at++] = character.charCodeAt(0);
  return writeIPv4(out, at, d);
}

/** Writes a number from 0 to 255. */
export function writeByte(out: Uint8Array, at: number, value: number): number {
  const hundreds = (value / 100) | 0;
  const tens = (value / 10) | 0;
  // A leading zero is written and then overwritten, which is quicker than a branch that cannot be predicted.
  out[at] = ZERO + hundreds;
  at += (99 - value) >>> 31;
  out[at] = ZERO + tens - 10 * hundreds;
  at += (9 - value) >>> 31;
  out[at] = ZERO + value - 10 * tens;
  return at + 1;
}

function writeIPv4(out: Uint8Array, at: number, word: number): number {
  for (let shift = 24; shift > 0; shift -= 8) {
    at = writeByte(out, at, (word >>> shift) & 0xff);
    out[at++] = DOT;
  }
  return writeByte(out, at, word & 0xff);
}

/** RFC 5952: lower case, and "::" for the first longest run of two or more zero groups. */
function writeIPv6(out: Uint8Array, at: number, groups: readonly number[]): number {
  let gapEnd = -1;
  let gapLength = 1;
  for (let index = 0, run = 0; index < 8; index++) {
    run = groups[index] === 0 ? run + 1 : 0;
    if (run > gapLength) {
      gapLength = run;
      gapEnd = index;
    }
  }
  for (let index = 0; index < 8; index++) {
    if (index === gapEnd - gapLength + 1) {
      out[at++] = COLON;
      out[at++] = COLON;
      index = gapEnd;
      continue;
    }
    if (index !== 0 && index !== gapEnd + 1) out[at++] = COLON;
    const group = groups[index] ?? 0;
    for (let shift = (31 - Math.clz32(group | 1)) & ~3; shift >= 0; shift -= 4) {
      const digit = (group >>> shift) & 0xf;
      // Letters follow digits without a branch, which the processor could not predict.
      out[at++] = ZERO + digit + (((9 - digit) >> 4) & (LOWER_A - ZERO - 10));
    }
  }
  return at;
}
