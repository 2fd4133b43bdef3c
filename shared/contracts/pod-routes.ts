// The host's routes to one of its pods, which the plugin makes and the agent repairs.
import { type Address, Prefix } from "../ip/index.ts";
import type { Route } from "../netlink/route.ts";
import { ROUTE_PROTOCOL } from "./marks.ts";

/** The fallback route's metric, just ahead of the blackhole route for the pod's block. */
const SPARE_METRIC = 4095;

/**
 * The routes to a pod. The first has the node's own address as its source: a server that is bound to no address would
 * otherwise answer a pod from the gateway's, and a connected UDP socket drops that. Linux deletes an IPv4 route with
 * its source address, as when a DHCP lease lapses, so a fallback route has none.
 */
export function routesToPod(address: Address, sources: Address[]): [Route, ...Route[]] {
  const plain = { destination: Prefix.of(address), protocol: ROUTE_PROTOCOL };
  const source = sources.find(({ family }) => family === address.family);
  return source?.family === 4
    ? [
        { ...plain, source },
        { ...plain, metric: SPARE_METRIC },
      ]
    : [{ ...plain, source }];
}
