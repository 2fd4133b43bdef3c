// From a router's bytes to its messages. Routes are checked and dropped, so a full table takes one message's memory.

import type { Family } from "@podwire/shared/ip";
import {
  AFI,
  ATTRIBUTE,
  CAPABILITIES_PARAMETER,
  CAPABILITY,
  FLAG,
  HEADER_BYTES,
  MARKER_BYTES,
  MAX_MESSAGE_BYTES,
  ProtocolError,
  SAFI_UNICAST,
  TYPE,
  VERSION,
} from "./protocol.ts";

export interface Open {
  type: "open";
  asn: number;
  holdTimeSeconds: number;
  routerId: number;
  families: Family[];
  hasFourByteAs: boolean;
  hasGracefulRestart: boolean;
}

export type Message =
  | Open
  | { type: "update" | "keepalive" }
  | { type: "notification"; code: number; subcode: number }
  | { type: "routeRefresh"; family: Family | undefined };

const MIN_BYTES: Record<number, number> = {
  [TYPE.open]: 29,
  [TYPE.update]: 23,
  [TYPE.notification]: 21,
  [TYPE.keepalive]: 19,
  [TYPE.routeRefresh]: 23,
};
/** As the first parameter's type, it says that lengths take two bytes (RFC 9072). */
const EXTENDED_PARAMETERS = 255;
const ADDRESS_BITS = { 4: 32, 6: 128 };

export class Decoder {
  readonly #message = Buffer.alloc(MAX_MESSAGE_BYTES);
  #filled = 0;
  /** The message's length, once its header is in. */
  #length: number | undefined;

  /** The messages that these bytes complete. It throws only a ProtocolError, and is of no use afterwards. */
  *push(chunk: Buffer): Generator<Message> {
    for (let at = 0; at < chunk.length; ) {
      const missing = (this.#length ?? HEADER_BYTES) - this.#filled;
      const copied = chunk.copy(this.#message, this.#filled, at, Math.min(chunk.length, at + missing));
      at += copied;
      this.#filled += copied;
      if (this.#filled < HEADER_BYTES) return;
      this.#length ??= lengthIn(this.#message);
      if (this.#filled < this.#length) continue;
      const body = this.#message.subarray(HEADER_BYTES, this.#length);
      this.#filled = 0;
      this.#length = undefined;
      yield decode(this.#message.readUInt8(HEADER_BYTES - 1), body);
    }
  }
}

function lengthIn(header: Buffer): number {
  for (let at = 0; at < MARKER_BYTES; at++)
    if (header[at] !== 0xff) throw new ProtocolError("connection not synchronised");
  const [length, type] = [header.readUInt16BE(MARKER_BYTES), header.readUInt8(HEADER_BYTES - 1)];
  const max = type === TYPE.keepalive ? HEADER_BYTES : MAX_MESSAGE_BYTES;
  if (length < (MIN_BYTES[type] ?? HEADER_BYTES) || length > max) {
    throw new ProtocolError("bad message length", header.subarray(MARKER_BYTES, MARKER_BYTES + 2));
  }
  if (!MIN_BYTES[type]) throw new ProtocolError("bad message type", [type]);
  return length;
}

function decode(type: number, body: Buffer): Message {
  switch (type) {
    case TYPE.open:
      return decodeOpen(body);
    case TYPE.update:
      checkUpdate(body);
      return { type: "update" };
    case TYPE.notification:
      return { type: "notification", code: body.readUInt8(0), subcode: body.readUInt8(1) };
    case TYPE.routeRefresh:
      // One with a subtype marks the router's own refresh (RFC 7313), and asks for nothing.
      return { type: "routeRefresh", family: body[2] === 0 ? familyOf(body.readUInt16BE(0), body[3]) : undefined };
    default:
      return { type: "keepalive" };
  }
}

function familyOf(afi: number, safi: number | undefined): Family | undefined {
  return safi === SAFI_UNICAST ? ([4, 6] as const).find((family) => AFI[family] === afi) : undefined;
}

function decodeOpen(body: Buffer): Open {
  if (body[0] !== VERSION) throw new ProtocolError("unsupported version", [0, VERSION]);
  const [holdTimeSeconds, routerId] = [body.readUInt16BE(3), body.readUInt32BE(5)];
  if (holdTimeSeconds === 1 || holdTimeSeconds === 2) throw new ProtocolError("unacceptable hold time");
  if (routerId === 0) throw new ProtocolError("bad BGP identifier");

  const isExtended = body.length >= 13 && body[9] !== 0 && body[10] === EXTENDED_PARAMETERS;
  const [stated, parameters] = isExtended ? [body.readUInt16BE(11), body.subarray(13)] : [body[9], body.subarray(10)];
  if (stated !== parameters.length) throw new ProtocolError("malformed OPEN");
  const capabilities = fieldsIn(parameters, isExtended ? 2 : 1).flatMap(({ type, value }) => {
    if (type !== CAPABILITIES_PARAMETER) throw new ProtocolError("unsupported optional parameter");
    return fieldsIn(value, 1);
  });
  const wordsOf = (wanted: number): Buffer[] =>
    capabilities.flatMap(({ type, value }) => {
      if (type === wanted && value.length !== 4) throw new ProtocolError("malformed OPEN");
      return type === wanted ? [value] : [];
    });
  const [protocols, [fourByteAs]] = [wordsOf(CAPABILITY.multiprotocol), wordsOf(CAPABILITY.fourByteAs)];
  return {
    type: "open",
    asn: fourByteAs?.readUInt32BE(0) ?? body.readUInt16BE(1),
    holdTimeSeconds,
    routerId,
    // A router that names no family speaks plain BGP-4.
    families: protocols.length > 0 ? protocols.flatMap((word) => familyOf(word.readUInt16BE(0), word[3]) ?? []) : [4],
    hasFourByteAs: fourByteAs !== undefined,
    hasGracefulRestart: capabilities.some(({ type }) => type === CAPABILITY.gracefulRestart),
  };
}

/** Splits a run of fields that each have a type, a length and a value. */
function fieldsIn(bytes: Buffer, lengthBytes: number): { type: number; value: Buffer }[] {
  const fields = [];
  for (let at = 0; at < bytes.length; ) {
    const start = at + 1 + lengthBytes;
    const end = start > bytes.length ? start : start + bytes.readUIntBE(at + 1, lengthBytes);
    if (end > bytes.length) throw new ProtocolError("malformed OPEN");
    fields.push({ type: bytes.readUInt8(at), value: bytes.subarray(start, end) });
    at = end;
  }
  return fields;
}

/** Throws for the faults that RFC 7606 has a session reset for. The others withdraw a route, and none is kept here. */
function checkUpdate(body: Buffer): void {
  const attributesAt = 4 + body.readUInt16BE(0);
  const routesAt = attributesAt > body.length ? attributesAt : attributesAt + body.readUInt16BE(attributesAt - 2);
  if (routesAt > body.length) throw new ProtocolError("malformed attribute list");
  if (!arePrefixes(body.subarray(2, attributesAt - 2), 4) || !arePrefixes(body.subarray(routesAt), 4)) {
    throw new ProtocolError("invalid network field");
  }
  let seen = 0;
  for (let at = attributesAt; at + 3 <= routesAt; ) {
    const type = body.readUInt8(at + 1);
    const start = at + (body.readUInt8(at) & FLAG.extendedLength ? 4 : 3);
    const end = start > routesAt ? start : start + body.readUIntBE(at + 2, start - at - 2);
    if (end > routesAt) return;
    if (type === ATTRIBUTE.mpReach || type === ATTRIBUTE.mpUnreach) {
      if (seen & (1 << type)) throw new ProtocolError("malformed attribute list");
      seen |= 1 << type;
      if (!isMultiprotocol(type, body.subarray(start, end))) {
        throw new ProtocolError("optional attribute error", body.subarray(at, end));
      }
    }
    at = end;
  }
}

function isMultiprotocol(type: number, value: Buffer): boolean {
  const routesAt = type === ATTRIBUTE.mpReach ? 5 + (value[3] ?? 0) : 3;
  if (routesAt > value.length) return false;
  const family = familyOf(value.readUInt16BE(0), value[2]);
  return !family || arePrefixes(value.subarray(routesAt), family);
}

function arePrefixes(bytes: Buffer, family: Family): boolean {
  let at = 0;
  while (at < bytes.length) {
    const length = bytes.readUInt8(at);
    if (length > ADDRESS_BITS[family]) return false;
    at += 1 + Math.ceil(length / 8);
  }
  return at === bytes.length;
}
