// Plain routes: to the peers on the node's own link, and through its gateway to those that routers know of by BGP.

import { NODE_TABLE, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { Prefix } from "@podwire/shared/ip";
import { addressOf, needsOverlay, sharesLink, uplinkFor } from "./position.ts";
import type { Transport } from "./transport.ts";

export const direct: Transport = {
  name: "direct",
  leadsTo: "a direct route through",
  isOverlay: false,
  devices: [],

  reach(node, peer, family) {
    if (!uplinkFor(node, family) || needsOverlay(node, peer)) return undefined;
    const isRouted = node.routed?.includes(family) && peer.routed?.includes(family);
    return isRouted || sharesLink(node, peer, family) ? addressOf(peer, family)?.address : undefined;
  },

  overhead: () => 0,

  planPeer(node, peer, remotes) {
    const routes = remotes.flatMap(({ family, via, blocks, host, metric }) => {
      const { link: device, address: source, onlink, gateway: router } = uplinkFor(node, family) ?? {};
      const gateway = sharesLink(node, peer, family) ? via : router;
      if (!gateway) return [];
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
