// Parsers for what users write in settings and annotations. Each throws with the fix, and its caller names the source.
import { resolve } from "node:path";
import { Address, Prefix } from "@podwire/shared/ip";
import { closestMatch } from "leven";
import { isName, NAME_RULE } from "./object.ts";

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** The longest duration allowed: a timer overflows at 24.8 days. */
const MAX_DURATION_MS = 24 * 86_400_000;

export function quoted(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}...` : text);
}

export function suggestion(typed: string, choices: readonly string[]): string | undefined {
  return closestMatch(typed, choices, { maxDistance: Math.min(4, Math.ceil(typed.length / 3)) });
}

export function oneOf<const T extends string>(...choices: T[]): (text: string) => T {
  return (text) => {
    const choice = choices.find((choice) => choice === text.toLowerCase());
    if (choice) return choice;
    const meant = suggestion(text.toLowerCase(), choices);
    throw new Error(`${quoted(text)} is not one of ${choices.join(", ")}${meant ? `; did you mean ${meant}?` : ""}`);
  };
}

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+(\.0+)?$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new Error(`${quoted(text)} is not a whole number from ${min} to ${max}`);
  };
}

export const mtu = integer(576, 65535);

export function boolean(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  if (/^(false|no|off|0)$/i.test(text)) return false;
  throw new Error(`${quoted(text)} is neither true nor false`);
}

/** Parses a duration such as 1h30m into milliseconds. */
export function duration(text: string): number {
  if (text === "0") return 0;
  let ms = 0;
  const rest = text.toLowerCase().replace(/(\d+(?:\.\d+)?) ?(ms|[smhd]) ?/gy, (_part, count: string, unit: string) => {
    ms += Number(count) * (UNIT_MS[unit] ?? 0);
    return "";
  });
  if (rest) throw new Error(`${quoted(text)} is not a duration; write a number and a unit, such as 90s, 15m or 1h30m`);
  if (ms > MAX_DURATION_MS) throw new Error(`${quoted(text)} is longer than the limit of 24d`);
  return Math.round(ms);
}

export function directory(text: string): string {
  if (text.startsWith("~"))
    throw new Error(`${quoted(text)} begins with "~", which only a shell expands; write it out`);
  if (/\p{Cc}/u.test(text)) throw new Error(`${quoted(text)} holds a control character; remove it`);
  return resolve(text);
}

/** Parses a node name, and lower-cases it as the kubelet does a hostname. */
export function nodeName(text: string): string {
  if (isName(text.toLowerCase())) return text.toLowerCase();
  throw new Error(`${quoted(text)} cannot name a node; ${NAME_RULE}`);
}

export function httpsUrl(text: string): string {
  if (URL.parse(text)?.protocol === "https:") return text;
  throw new Error(`${quoted(text)} is not an https URL; write it like https://192.0.2.1:6443`);
}

/** Parses HOST:PORT. An empty host stands for every address. */
export function hostAndPort(text: string): { host: string; port: number } {
  const [, bracketed, bare, port] = /^(?:\[(.+)\]|([\w.-]*)):(\d+)$/.exec(text) ?? [];
  if (!port) throw new Error(`${quoted(text)} is not HOST:PORT; write it like 127.0.0.1:9277, [::1]:9277 or :9277`);
  const host = bracketed ?? bare ?? "";
  return {
    host: bracketed || /^[\d.]+$/.test(host) ? String(Address.parse(host)) : host,
    port: integer(0, 65535)(port),
  };
}

export function prefixes(text: string): Prefix[] {
  return items(text).map((item) => Prefix.parse(item));
}

export const isPodRange = ({ first }: Prefix): boolean => isUnicast(first) && !first.isLoopback && !first.isLinkLocal;

export function podRanges(text: string): Prefix[] {
  const ranges = onePerFamily(prefixes(text));
  if (ranges.length === 0) throw new Error("it is empty; give a range such as 10.244.0.0/16");
  const unfit = ranges.find((range) => !isPodRange(range));
  if (unfit)
    throw new Error(`pods cannot have addresses in ${unfit}; use a range such as 10.244.0.0/16 or fd00:10:244::/56`);
  return ranges;
}

export function nodeAddresses(text: string): Address[] {
  const addresses = onePerFamily(items(text).map((item) => Address.parse(item)));
  const unfit = addresses.find((address) => !isUnicast(address));
  if (unfit) throw new Error(`peers cannot reach a node at ${unfit}; give a plain address of one of its interfaces`);
  return addresses;
}

export function prefixLengths(text: string): number[] {
  const lengths = items(text).map((item) => integer(1, 128)(item.replace(/^\//, "")));
  if (lengths.length > 2)
    throw new Error(`${quoted(text)} has more than two lengths; give one for each family, like 24,64`);
  return lengths;
}

function items(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

function isUnicast(address: Address): boolean {
  return !address.isUnspecified && !address.isMulticast && !address.isMapped && address.zone === undefined;
}

function onePerFamily<T extends Address | Prefix>(values: T[]): T[] {
  for (const family of [4, 6]) {
    const [first, second] = values.filter((value) => value.family === family);
    if (second) throw new Error(`${first} and ${second} are both IPv${family}; give at most one of each family`);
  }
  return values;
}
