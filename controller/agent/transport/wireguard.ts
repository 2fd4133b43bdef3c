// The encrypted overlay: one WireGuard device, with a peer for each node. encrypted-peer.ts says when a pair takes it.

import { NODE_MARK, NODE_TABLE, ROUTE_PROTOCOL, WIREGUARD_LINK } from "@podwire/shared/contracts/marks";
import { type Family, Prefix } from "@podwire/shared/ip";
import { bothFamilies } from "../kernel/nftables/parts.ts";
import { eitherIsBehindNat } from "./position.ts";
import type { Transport } from "./transport.ts";

/** The outer IP and UDP headers, and WireGuard's header and tag. */
const OVERHEAD: Record<Family, number> = { 4: 60, 6: 80 };
/** While a pair's packets go another way, only keepalives cause handshakes. */
const KEEPALIVE_SECONDS = 5;

export const wireguard: Transport = {
  name: "wireguard",
  leadsTo: "WireGuard to",
  isOverlay: true,
  devices: [WIREGUARD_LINK],
  isKept: ({ encryption }) => encryption !== undefined,

  // Addresses and modes never choose it.
  reach: () => undefined,

  overhead: ({ tunnelSource, encryption }) => (encryption ? OVERHEAD[tunnelSource.family] : 0),

  planPeer(node, peer, remotes) {
    const { key, port } = peer.encryption ?? {};
    const [first] = remotes;
    if (!key || !port || !first) return {};
    // Two nodes behind different NATs may have the same address, and a gateway is one node's alone.
    const sources = [
      ...(eitherIsBehindNat(node, peer) ? [] : node.uplinks.map(({ address }) => address)),
      ...node.gateways,
    ];
    const routes = remotes.flatMap(({ family, blocks, host, isDraining }) => {
      const source = sources.find((address) => address.family === family);
      const route = (destination: Prefix, table?: number) => {
        return { destination, protocol: ROUTE_PROTOCOL, table, device: WIREGUARD_LINK, source };
      };
      return isDraining
        ? []
        : [...blocks.map((block) => route(block)), ...(host ? [route(Prefix.of(host), NODE_TABLE)] : [])];
    });
    // The endpoint may be another card's address, which Networks' tunnels then send from.
    const own = remotes.flatMap(({ blocks, host }) => (host ? [...blocks, Prefix.of(host)] : blocks));
    const allowedIps = [...own, Prefix.of(first.via)];
    const keepalive = remotes.some(({ isDraining }) => isDraining) ? KEEPALIVE_SECONDS : 0;
    return { routes, wireguardPeers: [{ key, endpoint: { address: first.via, port }, keepalive, allowedIps }] };
  },

  planNode({ encryption, podMtu, gateways, tunnelSource }, families) {
    if (!encryption?.pair) return {};
    const name = WIREGUARD_LINK;
    const sysctls = {
      // Loose, since peers' own addresses arrive here, and the main table routes them by the uplink.
      [`ipv4/conf/${name}/rp_filter`]: "2",
      [`ipv4/conf/${name}/forwarding`]: "1",
      [`ipv6/conf/${name}/accept_ra`]: "0",
      [`ipv6/conf/${name}/disable_ipv6`]: families.includes(6) || tunnelSource.family === 6 ? "0" : "1",
    };
    return {
      wireguard: { name, mtu: podMtu, port: encryption.port, key: encryption.pair, sysctls },
      // kube-proxy masquerades to these, and peers allow them.
      addresses: gateways.map((address) => ({ device: name, address })),
    };
  },

  rules: () => ({
    chains: {
      prerouting: [`iifname "${WIREGUARD_LINK}" goto decrypted`],
      // With the mark, a firewall's reverse-path check finds this link as the way back to a peer's own address.
      decrypted: bothFamilies((ip, v) => `${ip} saddr @nodes${v} meta mark set meta mark | ${NODE_MARK}`),
    },
  }),

  describe: ({ wireguardPort }) => ({
    way: "through WireGuard",
    needs: `UDP port ${wireguardPort} is open between the nodes (to untracked packets too, so with no condition on their state)`,
  }),
};
