// The overlay: one VXLAN device, with a permanent neighbour and FDB entry for each peer. It learns and floods nothing.

import { NODE_MARK, NODE_TABLE, ROUTE_PROTOCOL, TUNNEL_LINK, VNI } from "@podwire/shared/contracts/marks";
import { Prefix } from "@podwire/shared/ip";
import { bothFamilies } from "../kernel/nftables/parts.ts";
import { eitherIsBehindNat, needsOverlay, noCommonFamily } from "./position.ts";
import type { PeerPart, Transport } from "./transport.ts";
import { tunnelGuard } from "./vxlan-guard.ts";
import { fdbEntry, neighbourEntry, nextHopTo, tunnelMac, vtepOf, vtepsOf, vxlanLink } from "./vxlan-link.ts";

/** The outer IP, UDP and VXLAN headers, and the inner Ethernet one. */
const OVERHEAD = { 4: 50, 6: 70 };

export const vxlan: Transport = {
  name: "vxlan",
  leadsTo: "VXLAN to",
  isOverlay: true,
  devices: [TUNNEL_LINK],
  isKept: ({ mode }) => mode === "vxlan",
  linkKinds: (mode) => (mode === "direct" ? [] : ["vxlan"]),

  reach(node, peer, family) {
    if (node.mode === "direct" && (peer.mode ?? "direct") === "direct" && !needsOverlay(node, peer)) {
      return { problem: `the two share no IPv${family} subnet, which mode direct needs`, remedy: "use mode auto" };
    }
    return vtepOf(node, peer) ?? noCommonFamily(node);
  },

  overhead: ({ tunnelSource }) => OVERHEAD[tunnelSource.family],

  planPeer(node, peer, remotes) {
    const part: Required<Omit<PeerPart, "wireguardPeers">> = { routes: [], neighbours: [], vteps: [] };
    const vtep = remotes[0]?.via;
    if (!vtep) return part;
    const mac = tunnelMac(vtep);
    // The host's own packets need a source to which the peer's pods can answer through the tunnel.
    const sources = [
      ...(eitherIsBehindNat(node, peer) ? [] : node.uplinks.map(({ address }) => address)),
      ...node.gateways,
    ];
    for (const { family, blocks, host, isDraining, metric } of remotes) {
      const source = sources.find((address) => address.family === family);
      const route = (destination: Prefix, table?: number) => {
        const gateway = nextHopTo(destination, mac);
        return {
          destination,
          protocol: ROUTE_PROTOCOL,
          table,
          metric,
          device: TUNNEL_LINK,
          gateway,
          onlink: family === 4,
          source,
        };
      };
      const routes = [...blocks.map((block) => route(block)), ...(host ? [route(Prefix.of(host), NODE_TABLE)] : [])];
      if (!isDraining) part.routes.push(...routes);
      // IPv6 routes share one next hop.
      const hops = family === 4 ? routes : routes.slice(0, 1);
      part.neighbours.push(...hops.map(({ gateway }) => neighbourEntry(TUNNEL_LINK, gateway, mac)));
    }
    part.neighbours.push(fdbEntry(TUNNEL_LINK, vtep, mac));
    return { ...part, vteps: vtepsOf(peer, vtep) };
  },

  planNode(node, families, settings) {
    const sysctls = {
      // Loose reverse-path filtering: peers' own addresses arrive here, though the main table routes them by the
      // uplink.
      [`ipv4/conf/${TUNNEL_LINK}/rp_filter`]: "2",
      [`ipv4/conf/${TUNNEL_LINK}/forwarding`]: "1",
      [`ipv6/conf/${TUNNEL_LINK}/accept_ra`]: "0",
      [`ipv6/conf/${TUNNEL_LINK}/disable_ipv6`]: families.includes(6) ? "0" : "1",
    };
    return {
      tunnels: [vxlanLink(node, settings, { name: TUNNEL_LINK, vni: VNI, sysctls })],
      // kube-proxy masquerades to these, and peers route them back through the tunnel.
      addresses: node.gateways.map((address) => ({ device: TUNNEL_LINK, address })),
    };
  },

  rules(vteps, { vxlanPort }) {
    // Matches the outer VXLAN packets. Every packet meets this, and the kernel runs an aligned load of 2 or 4 bytes
    // without a function call.
    const outer = `th dport ${vxlanPort} meta l4proto udp @th,96,32 & 0xffffff00 == ${VNI << 8}`;
    const { sets, chains } = tunnelGuard(outer, vteps, "after-dnat");
    // Clear the mark: the outer packet inherits it, and must not be routed by it.
    const unmark = `meta mark & ${NODE_MARK} != 0 oifname "${TUNNEL_LINK}" meta mark set meta mark ^ ${NODE_MARK}`;
    return {
      sets,
      chains: {
        ...chains,
        prerouting: [...chains.prerouting, `iifname "${TUNNEL_LINK}" goto decapsulated`],
        // With the mark, a firewall's reverse-path check finds the tunnel as the way back to a peer's own address.
        decapsulated: bothFamilies((ip, v) => `${ip} saddr @nodes${v} meta mark set meta mark | ${NODE_MARK}`),
        postrouting: [unmark, ...chains.postrouting],
      },
    };
  },

  describe: ({ vxlanPort }) => ({
    way: "through the tunnel",
    needs: `UDP port ${vxlanPort} is open between the nodes (to untracked packets too, so with no condition on their state)`,
  }),
};
