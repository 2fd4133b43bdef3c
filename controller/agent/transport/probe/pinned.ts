import type { Address } from "@podwire/shared/ip";
import { findConnections } from "@podwire/shared/netlink/netfilter";

/**
 * The far ends of the connections that were masqueraded to the tunnel's own addresses, as kube-proxy does for a
 * NodePort. The kernel ties such a connection to its link, and drops it when a packet leaves by another.
 */
export function masqueradedThroughTunnel(gateways: Address[]): Address[] {
  return gateways
    .flatMap((gateway) =>
      findConnections(
        { family: gateway.family, hints: [gateway.toBytes()] },
        ({ original, reply }) => reply.destination.equals(gateway) && !original.source.equals(gateway),
      ),
    )
    .map(({ reply }) => reply.source);
}
