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

export const subscribe = ({ neighbours = true } = {}): Subscription =>
  new Subscription(Object.values(RTNLGRP).filter((group) => neighbours || group !== RTNLGRP.NEIGH));

/** By index, the links whose neighbours are podwire's. On one that is `true` the kernel learns none by itself. */
export type WatchedLinks = Map<number | undefined, boolean>;

/**
 * Empties the queue of netlink notifications, and says whether any may concern podwire's objects. With `ownChanges`,
 * routes and neighbours are ignored, as the echo of what the caller has just done.
 */
export function mayHaveDrifted(subscription: Subscription, links: WatchedLinks, ownChanges = false): boolean {
  return subscription.drain(({ type, body }) => {
    if (type === RTM_NEWROUTE || type === RTM_DELROUTE) {
      return protocolOf(body) === ROUTE_PROTOCOL ? !ownChanges : isUpstream(body);
    }
    if (type === RTM_NEWNEIGH) return !ownChanges && links.get(linkOfNeighbour(body)) === true;
    if (type === RTM_DELNEIGH) return !ownChanges && links.has(linkOfNeighbour(body));
    // A link or an address that goes takes IPv4 routes with it, with no notification.
    return true;
  });
}
