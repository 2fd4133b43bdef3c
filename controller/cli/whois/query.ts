import { isPodLink, isShaperLink } from "@podwire/shared/contracts/marks";
import { Address, Endpoint, maskToLength, Prefix, parseInterfaceAddress } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { isName } from "../../api/object.ts";
import { duration, quoted } from "../../api/values.ts";
import { UsageError } from "../../config/usage-error.ts";

export type Query =
  | { type: "range"; prefix: Prefix }
  /** A name alone may be that of a pod, a node, a pool, a Network, a veth or a container. */
  | { type: "name"; name: string; namespace?: string };

/** From `from` until just before `to`, in milliseconds. */
export interface Window {
  from: number;
  to: number;
}

export const ALL_TIME: Window = { from: Number.NEGATIVE_INFINITY, to: Number.POSITIVE_INFINITY };

const MAX_QUERY_LENGTH = 512;
const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d)?(\.\d{1,9})? ?(Z|UTC|[+-]\d\d:?\d\d)?$/;

/** Parses a query in the forms that logs and tools print: an address with a port or a mask, a veth with its `@if2`. */
export function parseQuery(given: string, within?: string): Query {
  const text = given.length > MAX_QUERY_LENGTH ? "" : given.trim().toLowerCase();
  if (/^\d+\.[\d.]*(\/.*)?$/.test(text) || text.includes(":")) return { type: "range", prefix: parseRange(text) };
  const link = text.replace(/@\w+$/, "");
  if (isPodLink(link) || isShaperLink(link)) return { type: "name", name: isPodLink(link) ? link : link.slice(0, -1) };
  const [name = "", namespace = within?.trim().toLowerCase(), ...rest] = text.split("/").reverse();
  if (rest.length === 0 && isName(name) && (namespace === undefined || isName(namespace))) {
    return { type: "name", name, namespace };
  }
  throw new UsageError(
    `${quoted(within ? `${within}/${given}` : given)} is not an address, a prefix or a name; write one like 10.244.1.7 or shop/cart-0`,
  );
}

/** Parses a time into a window. A time stands for its whole minute or second, as precise as it is written. */
export function parseWindow(given: string, now: number): Window {
  const text = given.trim().toUpperCase();
  const [, date, minute, second, fraction = "", zone] = TIME.exec(text) ?? [];
  if (!date) {
    const from = now - parseAgo(given.trim());
    return { from, to: from + 1 };
  }
  if (!zone)
    throw new UsageError(`--at: ${quoted(given)} names no time zone; add Z for UTC, or an offset such as +02:00`);
  const offset = zone === "UTC" ? "Z" : zone.replace(/(\d\d):?(\d\d)/, "$1:$2");
  const time = `${date}T${minute}${second ?? ":00"}${fraction}${offset}`;
  if (!z.iso.datetime({ offset: true }).safeParse(time).success) {
    throw new UsageError(`--at: there is no such time as ${quoted(given)}; write it like 2026-03-01T14:03:05Z`);
  }
  const from = Date.parse(time);
  if (from > now)
    throw new UsageError(`--at: ${quoted(given)} is in the future; it is now ${new Date(now).toISOString()}`);
  return { from, to: from + (fraction ? 1 : second ? 1000 : 60_000) };
}

function parseAgo(text: string): number {
  try {
    return duration(text.replace(/ ago$/i, "") || "?");
  } catch (cause) {
    const forms = "write a time like 2026-03-01T14:03:05Z, or how long ago, up to 24d, like 90m";
    throw new UsageError(`--at: cannot read ${quoted(text)}; ${forms}`, { cause });
  }
}

function parseRange(text: string): Prefix {
  const single = (address: Address): Prefix => Prefix.of(address.withoutZone().unmap());
  try {
    if (/^\[|^[\d.]+:\d+$/.test(text)) return single(Endpoint.parse(text).address);
    if (!text.includes("/")) return single(Address.parse(text));
    const { address, prefix } = parseInterfaceAddress(maskToLength(text));
    return address.equals(prefix.first) ? prefix : single(address);
  } catch (cause) {
    throw new UsageError(messageOf(cause), { cause });
  }
}
