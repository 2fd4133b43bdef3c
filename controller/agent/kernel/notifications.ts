import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { isUpstream } from "@podwire/shared/netlink/host-route";
import { linkOfNeighbour, RTM_DELNEIGH, RTM_NEWNEIGH } from "@podwire/shared/netlink/neighbour";
import { protocolOf, RTM_DELROUTE, RTM_NEWROUTE } from "@podwire/shared/netlink/route";
import { Subscription } from "@podwire/shared/netlink/socket";

const RTNLGRP = {
  LINK: 1,
  NEIGH: 3,
  IPV4_IFADDR: 5,
  IPV4_ROUTE: 7,
  IPV4_RULE: 8,
  IPV6_IFADDR: 9,
  IPV6_ROUTE: 11,
  IPV6_RULE: 19,
  IPV4_NETCONF: 24,
  IPV6_NETCONF: 25,
};

export const subscribe = (): Subscription => new Subscription(Object.values(RTNLGRP));

/**
 * Whether the kernel has announced anything that may concern podwire's objects. `tunnel` is that link's index.
 * With `ownChanges`, routes and neighbours are passed over, as the echo of what the caller has just done.
 */
export function mayHaveDrifted(subscription: Subscription, tunnel: number | undefined, ownChanges = false): boolean {
  return subscription.drain(({ type, body }) => {
    if (type === RTM_NEWROUTE || type === RTM_DELROUTE)
      return protocolOf(body) === ROUTE_PROTOCOL ? !ownChanges : isUpstream(body);
    if (type === RTM_NEWNEIGH || type === RTM_DELNEIGH) return !ownChanges && linkOfNeighbour(body) === tunnel;
    // A link or an address that goes takes IPv4 routes with it, unannounced.
    return true;
  });
}
