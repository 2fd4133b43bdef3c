import type { Address } from "@podwire/shared/ip";
import { matchRoute } from "@podwire/shared/netlink/lookup";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { sleepSync } from "@podwire/shared/system/sleep";

const RTN_LOCAL = 2;
const PAUSE_MS = 0.2;
const MAX_PAUSES = 5000;

/**
 * Waits until the pod receives on its new IPv6 addresses. Even with no DAD, the kernel adds an address's local route
 * from a work queue, and drops packets until then. Gives up after a second or so, since the route still comes.
 */
export function settleAddresses(pod: Netlink, addresses: Address[]): void {
  const isSettled = (address: Address): boolean =>
    address.family === 4 || matchRoute(pod, address, (route) => route[7]) === RTN_LOCAL;
  for (let pauses = 0; pauses < MAX_PAUSES && !addresses.every(isSettled); pauses++) sleepSync(PAUSE_MS);
}
