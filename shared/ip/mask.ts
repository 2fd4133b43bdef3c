import { type Address, bitsOf, type Family, wholeNumber } from "./address.ts";
import { significantBits } from "./bits.ts";
import { AddressError, refusal } from "./error.ts";
import { Prefix } from "./prefix.ts";

/** 24 for `255.255.255.0`. Throws unless the mask is ones followed by zeros. */
export function lengthOfMask(mask: Address): number {
  const length = significantBits(mask);
  if (Prefix.of(mask, length).mask.equals(mask)) return length;
  throw refusal(`${mask}`, "a netmask", "it must be ones followed by zeros, as 255.255.255.0 is");
}

/** The longest prefix length that has room for `count` addresses: 24 for 200 of IPv4. */
export function lengthToHold(family: Family, count: number | bigint): number {
  const size = wholeNumber(count);
  const length = bitsOf(family) - (size === 1n ? 0 : (size - 1n).toString(2).length);
  if (size < 1n || length < 0) throw new AddressError(`no IPv${family} prefix is the size for ${count} addresses`);
  return length;
}

/** The class A, B or C network of an IPv4 address; undefined for any other address. */
export function classfulPrefix(address: Address): Prefix | undefined {
  const leadingOnes = Math.clz32(~address.a);
  return address.family === 4 && leadingOnes < 3 ? Prefix.of(address, 8 * (leadingOnes + 1)) : undefined;
}
