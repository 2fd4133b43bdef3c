// Plain routes to the peers on the node's own link.

import { NODE_TABLE, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { Prefix } from "@podwire/shared/ip";
import { addressOf, needsOverlay, uplinkFor } from "./position.ts";
import type { Transport } from "./transport.ts";

export const direct: Transport = {
  name: "direct",
  leadsTo: "a direct route through",
  isOverlay: false,
  devices: [],

  reach(node, peer, family) {
    const [uplink, theirs] = [uplinkFor(node, family), addressOf(peer, family)];
    if (!uplink || !theirs || needsOverlay(node, peer)) return undefined;
    // A peer's subnet is unknown until its agent has reported.
    const isOnLink = uplink.prefix.contains(theirs.address) && (!peer.mode || theirs.prefix.contains(uplink.address));
    return isOnLink ? theirs.address : undefined;
  },

  overhead: () => 0,

  planPeer(node, _peer, remotes) {
    const routes = remotes.flatMap(({ family, via: gateway, blocks, host, metric }) => {
      const { link: device, address: source, onlink } = uplinkFor(node, family) ?? {};
      const route = (destination: Prefix, table?: number) => {
        return { destination, protocol: ROUTE_PROTOCOL, table, metric, device, gateway, onlink, source };
      };
      const toHost = host && node.rules[family].diverts ? [route(Prefix.of(host), NODE_TABLE)] : [];
      return [...blocks.map((block) => route(block)), ...toHost];
    });
    return { routes };
  },

  describe: () => ({ way: "on the link", needs: "the network lets pods' addresses pass" }),
};
