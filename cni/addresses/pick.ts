import type { AddressRange } from "@podwire/shared/contracts/block-layout";
import { Address, Range } from "@podwire/shared/ip";
import type { Usage } from "../store/entries.ts";

export interface Pick {
  address: Address;
  range: AddressRange;
}

/** A range size so large that a node never reaches its end. */
const VAST = 2n ** 32n;

/**
 * A free address of the first range that has one: one that was never used, or else the one freed longest ago.
 * Earlier ranges fill first, so that later ones can empty and be given back. An address freed after `freedBy`
 * does not count as free.
 */
export function pickAddress(ranges: AddressRange[], usage: Usage, freedBy: number): Pick | undefined {
  for (const range of ranges) {
    const address = pickIn(range, usage, freedBy);
    if (address) return { address, range };
  }
  return undefined;
}

/** The free address that has been free for longest, in whichever range. */
export function pickCoolest(ranges: AddressRange[], usage: Usage): Pick | undefined {
  const freedAt = ({ address }: Pick): number => usage.freedAt.get(address.toString()) ?? 0;
  const picks = ranges.flatMap((range) => pickAddress([range], usage, Infinity) ?? []);
  return picks.sort((a, b) => freedAt(a) - freedAt(b))[0];
}

export function isWithin({ first, last, gateway }: AddressRange, address: Address): boolean {
  return Address.compare(first, address) <= 0 && Address.compare(address, last) <= 0 && !address.equals(gateway);
}

function pickIn(
  { first, last, gateway }: AddressRange,
  { taken, freedAt }: Usage,
  freedBy: number,
): Address | undefined {
  // A /31 has no room for a pod, and the walk below would never reach its end.
  if (Address.compare(first, last) > 0) return undefined;
  let oldest: { address: Address; at: number } | undefined;
  // Where there is room, skip as many addresses as have been used, which saves formatting each of them.
  const vast = first.family === 6 && Range.of(first, last).size > VAST;
  let address = vast ? first.add(countIPv6(taken) + countIPv6(freedAt.keys())) : first;
  for (; ; address = address.next() ?? last) {
    const text = address.toString();
    if (!taken.has(text) && !address.equals(gateway)) {
      const at = freedAt.get(text);
      if (at === undefined) return address;
      if (at <= freedBy && (!oldest || at < oldest.at)) oldest = { address, at };
    }
    if (address.equals(last)) return oldest?.address;
  }
}

function countIPv6(addresses: Iterable<string>): number {
  let count = 0;
  for (const address of addresses) if (address.includes(":")) count++;
  return count;
}
