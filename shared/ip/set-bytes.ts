// The stored form of a set: a version byte and a 32-bit count, then for each prefix a tag and the bytes that its
// length reaches into. The tag is the length, plus 64 for IPv6.

import { Address, bitsOf } from "./address.ts";
import { AddressError } from "./error.ts";
import { Prefix } from "./prefix.ts";

const VERSION = 1;
const HEADER_BYTES = 5;
const IPV6_TAG = 64;

export function encodePrefixes(prefixes: readonly Prefix[]): Uint8Array {
  const bytes = new Uint8Array(prefixes.reduce((sum, { length }) => sum + 1 + Math.ceil(length / 8), HEADER_BYTES));
  bytes[0] = VERSION;
  new DataView(bytes.buffer).setUint32(1, prefixes.length);
  let at = HEADER_BYTES;
  for (const { family, first, length } of prefixes) {
    bytes[at++] = family === 4 ? length : IPV6_TAG + length;
    const address = first.toBytes();
    for (let byte = 0; 8 * byte < length; byte++) bytes[at++] = address[byte] ?? 0;
  }
  return bytes;
}

export function* decodePrefixes(bytes: Uint8Array): Generator<Prefix, undefined> {
  if (bytes.length < HEADER_BYTES) throw damaged("it is cut short");
  if (bytes[0] !== VERSION) throw damaged(`it has format version ${bytes[0]}, and only ${VERSION} is known`);
  let at = HEADER_BYTES;
  for (let left = new DataView(bytes.buffer, bytes.byteOffset).getUint32(1); left > 0; left--) {
    const tag = bytes[at++] ?? 0;
    const family = tag < IPV6_TAG ? 4 : 6;
    const length = family === 4 ? tag : tag - IPV6_TAG;
    if (length > bitsOf(family)) throw damaged(`byte ${at - 1} is no prefix length`);
    const padded = new Uint8Array(bitsOf(family) / 8);
    for (let byte = 0; 8 * byte < length; byte++) padded[byte] = bytes[at++] ?? 0;
    if (at > bytes.length) throw damaged("it is cut short");
    const address = Address.fromBytes(padded);
    const prefix = Prefix.of(address, length);
    if (!prefix.first.equals(address)) throw damaged(`${address}/${length} has host bits set`);
    yield prefix;
  }
  if (at < bytes.length) throw damaged("more bytes follow its end");
}

function damaged(reason: string): AddressError {
  return new AddressError(`cannot read the stored address set: ${reason}`);
}
