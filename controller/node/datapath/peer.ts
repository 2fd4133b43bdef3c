import { ROUTE_PROTOCOL, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../resources/block.ts";
import { FAMILIES } from "../../resources/pool.ts";
import type { Wiring } from "../kernel/wiring.ts";
import { difference } from "./difference.ts";
import { addressOf, isHidden, type Path, pathTo } from "./path.ts";
import type { Site } from "./site.ts";
import { NODE_TABLE, tunnelMac } from "./tunnel.ts";

/** All that this node does about one peer. */
export interface PeerWiring extends Required<Pick<Wiring, "routes" | "neighbours">> {
  name: string;
  paths: Path[];
  /** Its own addresses that route to this node's pods, and so see them unmasqueraded. */
  hosts: Address[];
  /** Where its tunnel packets may come from. */
  senders: Address[];
  /** Its blocks that lie in no pool. */
  strays: Prefix[];
}

/**
 * The peers whose wiring must be compared, to get from `before` to `after`. Two peers with one address, as a stale Node
 * and its successor are, share entries; the one that stays is on both sides, so that it keeps them.
 */
export function changedPeers(before: PeerWiring[], after: PeerWiring[]): { had: PeerWiring[]; has: PeerWiring[] } {
  const { gone, come } = difference(before, after);
  if (gone.length === 0) return { had: [], has: come };
  const freed = AddressSet.of(gone.flatMap(({ hosts, senders }) => [...hosts, ...senders]));
  const isFreed = (address: Address): boolean => freed.contains(address);
  const isNew = new Set(come);
  const sharers = after.filter((peer) => (peer.senders.some(isFreed) || peer.hosts.some(isFreed)) && !isNew.has(peer));
  return { had: [...sharers, ...gone], has: [...sharers, ...come] };
}

/** `blocks` are those that should be routed to the peer, oldest first. */
export function wirePeer(site: Site, name: string, blocks: Block[]): PeerWiring {
  const strays = blocks.flatMap(({ cidr }) => (site.pooled.some((range) => range.contains(cidr)) ? [] : cidr));
  const wiring: PeerWiring = { name, paths: [], routes: [], neighbours: [], hosts: [], senders: [], strays };
  const peer = blocks[0]?.peer;
  if (!peer) return wiring;
  const hidden = site.hidden || isHidden(peer);
  let tunnelled: Address | undefined;

  for (const family of FAMILIES) {
    const destinations = blocks.map(({ cidr }) => cidr).filter((cidr) => cidr.family === family);
    if (destinations.length === 0) continue;
    const path = pathTo(site, peer, family);
    // Until its agent has reported, a peer has no pods, and may have no address yet.
    if (path.by !== "none" || peer.mode) wiring.paths.push(path);
    if (path.by === "none") continue;
    if (path.by === "vxlan") tunnelled = path.endpoint;
    if (!site.families.includes(family)) continue;
    const host = peer.mode && !hidden ? addressOf(peer, family)?.address : undefined;
    if (host) wiring.hosts.push(host);
    if (path.by === "direct") {
      const { gateway, uplink } = path;
      const way = { protocol: ROUTE_PROTOCOL, device: uplink.link, gateway, source: uplink.address };
      for (const destination of destinations) wiring.routes.push({ destination, ...way });
      continue;
    }
    // The host's own packets need a source to which the peer's pods can answer through the tunnel.
    const own = hidden ? [] : site.uplinks.map(({ address }) => address);
    const source = [...own, ...site.gateways].find((address) => address.family === family);
    const mac = tunnelMac(path.endpoint);
    const through = (destination: Prefix, table?: number): Address => {
      const gateway = family === 4 ? destination.first : mac.linkLocal();
      const onlink = family === 4;
      wiring.routes.push({
        destination,
        protocol: ROUTE_PROTOCOL,
        table,
        device: TUNNEL_LINK,
        gateway,
        onlink,
        source,
      });
      return gateway;
    };
    const hops = destinations.map((destination) => through(destination));
    if (host) hops.push(through(Prefix.of(host), NODE_TABLE));
    for (const address of family === 4 ? hops : hops.slice(0, 1)) {
      wiring.neighbours.push({ table: "neighbour", device: TUNNEL_LINK, address, mac, permanent: true });
    }
  }

  if (tunnelled) {
    const mac = tunnelMac(tunnelled);
    wiring.neighbours.push({ table: "forwarding", device: TUNNEL_LINK, address: tunnelled, mac, permanent: true });
    // Two nodes behind one NAT may see each other's own addresses.
    const inside = addressOf(peer, tunnelled.family)?.address;
    wiring.senders = inside && !inside.equals(tunnelled) ? [tunnelled, inside] : [tunnelled];
  }
  // An array that has been pushed to keeps room for sixteen more, and there are thousands of peers.
  const { paths, routes, neighbours, hosts, senders } = wiring;
  return {
    name,
    paths: [...paths],
    routes: [...routes],
    neighbours: [...neighbours],
    hosts: [...hosts],
    senders,
    strays,
  };
}
