// Single-pass scanners. Each returns the value, or as a string the reason why there is none,
// so that a failed `tryParse` costs no exception.

import { quote } from "./error.ts";

const DOT = 0x2e;
const COLON = 0x3a;
const ZERO = 0x30;
/** A table in place of branches: digits and letters alternate in a way that the processor cannot predict. */
const HEX_DIGITS = Int8Array.from({ length: 128 }, (_, code) =>
  "0123456789abcdef".indexOf(String.fromCharCode(code).toLowerCase()),
);

type Groups = [number, number, number, number, number, number, number, number];
const GROUPS: Groups = [0, 0, 0, 0, 0, 0, 0, 0];

/** Reads dotted decimal in `text[start, end)` as a signed 32-bit word. */
export function scanIPv4(text: string, start: number, end: number): number | string {
  let word = 0;
  let part = -1;
  let dots = 0;
  for (let at = start; at < end; at++) {
    const code = text.charCodeAt(at);
    const digit = code - ZERO;
    if (digit >= 0 && digit <= 9) {
      if (part === 0) return "a leading zero is ambiguous, as some programs read it as octal; remove it";
      part = part < 0 ? digit : part * 10 + digit;
      if (part > 255) return "each number must be from 0 to 255";
    } else if (code !== DOT) {
      return unexpected(text, at);
    } else {
      if (part < 0) break;
      word = (word << 8) | part;
      part = -1;
      dots++;
    }
  }
  return dots === 3 && part >= 0 ? (word << 8) | part : "IPv4 takes four numbers with a dot between each";
}

/** Reads IPv6 in `text[0, end)` as eight 16-bit groups, which the next call overwrites. */
export function scanIPv6(text: string, end: number): Groups | string {
  let count = 0;
  let gap = -1;
  // "::" reads as a colon and an empty group.
  for (let at = text.charCodeAt(0) === COLON && text.charCodeAt(1) === COLON ? 1 : 0; at < end; at++) {
    const start = at;
    // Most groups have four digits, which are read with one test.
    let group = at + 4 <= end ? fourDigits(text, at) : -1;
    if (group < 0) group = 0;
    else at += 4;
    for (; at < end; at++) {
      const code = text.charCodeAt(at);
      if (code === COLON) break;
      const digit = hexDigit(code);
      if (digit < 0) return code === DOT ? endInIPv4(text, start, end, count, gap) : unexpected(text, at);
      group = (group << 4) | digit;
    }
    if (at === start) {
      if (at === 0 || gap === count) return "a group is empty";
      if (gap >= 0) return '"::" may appear only once';
      gap = count;
      continue;
    }
    if (count === 8) return "IPv6 takes at most eight groups";
    if (at - start > 4) return "a group takes at most four hexadecimal digits";
    if (at + 1 === end) return "it ends in a single colon";
    GROUPS[count++] = group;
  }
  return fillGap(count, gap);
}

function endInIPv4(text: string, start: number, end: number, count: number, gap: number): Groups | string {
  const word = scanIPv4(text, start, end);
  if (typeof word === "string") return word;
  if (count > 6) return "IPv6 takes at most eight groups";
  GROUPS[count] = word >>> 16;
  GROUPS[count + 1] = word & 0xffff;
  return fillGap(count + 2, gap);
}

/** Makes eight of the `count` groups read, with zeros where "::" stood. */
function fillGap(count: number, gap: number): Groups | string {
  if (gap < 0) return count === 8 ? GROUPS : 'IPv6 takes eight groups, or "::" in place of some';
  if (count === 8) return '"::" must stand for at least one group';
  for (let to = 7, from = count - 1; to >= gap; to--, from--) GROUPS[to] = from >= gap ? (GROUPS[from] ?? 0) : 0;
  return GROUPS;
}

/** Reads plain decimal from `start` to the end of `text`; -1 for a sign, a leading zero or a value over `max`. */
export function scanDecimal(text: string, start: number, max: number): number {
  let value = -1;
  for (let at = start; at < text.length; at++) {
    const digit = text.charCodeAt(at) - ZERO;
    if (digit < 0 || digit > 9 || value === 0) return -1;
    value = value < 0 ? digit : value * 10 + digit;
    if (value > max) return -1;
  }
  return value;
}

/** Negative unless all are hexadecimal. */
function fourDigits(text: string, at: number): number {
  const high = (hexDigit(text.charCodeAt(at)) << 4) | hexDigit(text.charCodeAt(at + 1));
  const low = (hexDigit(text.charCodeAt(at + 2)) << 4) | hexDigit(text.charCodeAt(at + 3));
  return (high << 8) | low;
}

function hexDigit(code: number): number {
  return HEX_DIGITS[code] ?? -1;
}

function unexpected(text: string, at: number): string {
  return `unexpected ${quote(text.charAt(at))} at position ${at + 1}`;
}
