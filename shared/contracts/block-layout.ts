import { Address, type Prefix } from "../ip/index.ts";

/** Consecutive addresses that pods may be given, and their gateway. */
export interface AddressRange {
  subnet: Prefix;
  first: Address;
  last: Address;
  gateway: Address;
}

/**
 * A block's first address is its network and the second its gateway; pods get the rest, short of IPv4 broadcast.
 * A block of one address has no room for a gateway, so its pod gets a link-local one.
 */
export function layOut(subnet: Prefix): AddressRange {
  if (subnet.isSingle) {
    const gateway = Address.parse(subnet.family === 4 ? "169.254.1.1" : "fe80::1");
    return { subnet, first: subnet.first, last: subnet.first, gateway };
  }
  const gateway = subnet.first.add(1);
  return { subnet, first: gateway.add(1), last: subnet.family === 4 ? subnet.last.add(-1) : subnet.last, gateway };
}

/** How many pods fit in a block. */
export function capacityOf(block: Prefix): bigint {
  return block.isSingle ? 1n : block.size - (block.family === 4 ? 3n : 2n);
}
