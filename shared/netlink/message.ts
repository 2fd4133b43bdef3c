// The wire format of netlink. Numbers are little-endian, as on both architectures that podwire is built for.
import { Address, type Family } from "../ip/index.ts";

export type Bytes = number[];

/** One message to the kernel. `action` words it for an error: "add route 10.0.0.0/24". */
export interface Request {
  action: string;
  type: number;
  flags: number;
  body: Bytes;
}

export interface Message {
  type: number;
  flags: number;
  sequence: number;
  body: Buffer;
}

export type Attributes = Map<number, Buffer>;

const NLM_F_REPLACE = 0x100;
const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
export const NLM_F_APPEND = 0x800;
export const CREATE_NEW = NLM_F_CREATE | NLM_F_EXCL;
export const CREATE_OR_REPLACE = NLM_F_CREATE | NLM_F_REPLACE;

export const AF_INET = 2;
const AF_INET6 = 10;

export const HEADER_BYTES = 16;
export const ATTRIBUTE_HEADER_BYTES = 4;
export const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;

export const u16 = (value: number): Bytes => [value & 0xff, (value >>> 8) & 0xff];
export const u32 = (value: number): Bytes => [value & 0xff, (value >>> 8) & 0xff, (value >>> 16) & 0xff, value >>> 24];
export const u64 = (value: number): Bytes => u32(value % 2 ** 32).concat(u32(Math.floor(value / 2 ** 32)));
export const zeros = (length: number): Bytes => new Array<number>(length).fill(0);
export const cString = (value: string): Bytes => [...Buffer.from(value), 0];
export const bytesOf = (value: { toBytes(): Uint8Array }): Bytes => Array.from(value.toBytes());
export const familyCode = (family: Family): number => (family === 4 ? AF_INET : AF_INET6);

export function join(...parts: Bytes[]): Bytes {
  return ([] as Bytes).concat(...parts);
}

export function attribute(type: number, value: Bytes): Bytes {
  return u16(ATTRIBUTE_HEADER_BYTES + value.length).concat(u16(type), value, zeros(-value.length & 3));
}

/** An attribute that is left out where there is no value. */
export function optional<T>(type: number, value: T | undefined, encode: (value: T) => Bytes): Bytes {
  return value === undefined ? [] : attribute(type, encode(value));
}

export function nested(type: number, ...attributes: Bytes[]): Bytes {
  return attribute(type | NLA_F_NESTED, join(...attributes));
}

export function encodeMessage({ type, flags, body }: Request, extraFlags: number, sequence: number): Bytes {
  return join(u32(HEADER_BYTES + body.length), u16(type), u16(flags | extraFlags), u32(sequence), u32(0), body);
}

/** Splits a datagram. The bodies are views of it. */
export function parseMessages(datagram: Buffer): Message[] {
  const messages: Message[] = [];
  for (let at = 0; at < datagram.length; ) {
    const length = datagram.length - at < HEADER_BYTES ? 0 : datagram.readUInt32LE(at);
    if (length < HEADER_BYTES || at + length > datagram.length) throw malformed("message", at);
    messages.push({
      type: datagram.readUInt16LE(at + 4),
      flags: datagram.readUInt16LE(at + 6),
      sequence: datagram.readUInt32LE(at + 8),
      body: datagram.subarray(at + HEADER_BYTES, at + length),
    });
    at += align(length);
  }
  return messages;
}

/** Reads the attributes that follow a fixed header of `offset` bytes. Absent data has none. */
export function parseAttributes(data: Buffer | undefined, offset = 0): Attributes {
  const attributes: Attributes = new Map();
  if (!data) return attributes;
  if (data.length < offset) throw malformed("header", 0);
  for (let at = offset; at + ATTRIBUTE_HEADER_BYTES <= data.length; ) {
    const length = data.readUInt16LE(at);
    if (length < ATTRIBUTE_HEADER_BYTES || at + length > data.length) throw malformed("attribute", at);
    attributes.set(data.readUInt16LE(at + 2) & NLA_TYPE_MASK, data.subarray(at + ATTRIBUTE_HEADER_BYTES, at + length));
    at += align(length);
  }
  return attributes;
}

/** Reads the values of a nested attribute that repeats one type. */
export function parseList(data: Buffer | undefined): Buffer[] {
  const values: Buffer[] = [];
  for (let at = 0; data && at + ATTRIBUTE_HEADER_BYTES <= data.length; ) {
    const length = data.readUInt16LE(at);
    if (length < ATTRIBUTE_HEADER_BYTES || at + length > data.length) throw malformed("attribute", at);
    values.push(data.subarray(at + ATTRIBUTE_HEADER_BYTES, at + length));
    at += align(length);
  }
  return values;
}

export function readU32(value: Buffer | undefined): number | undefined {
  if (value && value.length < 4) throw malformed("number", 0);
  return value?.readUInt32LE(0);
}

/** Reads a number in network byte order, as netfilter's are. */
export function readBe32(value: Buffer | undefined): number | undefined {
  if (value && value.length < 4) throw malformed("number", 0);
  return value?.readUInt32BE(0);
}

export function readString(value: Buffer | undefined): string | undefined {
  return value?.toString("utf8", 0, value.includes(0) ? value.indexOf(0) : value.length);
}

export function readAddress(value: Buffer | undefined): Address | undefined {
  return value && Address.fromBytes(value);
}

/** The family that a header's first byte names, if it is IPv4 or IPv6. */
export function readFamily(body: Buffer): Family | undefined {
  if (body[0] === AF_INET) return 4;
  return body[0] === AF_INET6 ? 6 : undefined;
}

const align = (length: number): number => length + (-length & 3);

function malformed(part: string, at: number): Error {
  return new Error(`the kernel sent a malformed netlink ${part} at byte ${at}`);
}
