import { ROUTE_PROTOCOL, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet, type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { FAMILIES } from "../../api/pool.ts";
import type { DesiredState } from "../kernel/desired-state.ts";
import { difference } from "../kernel/nftables/difference.ts";
import { type Adjacency, adjacencyOf, type Choice, type Choose, UNPROVEN } from "./adjacency.ts";
import { addressOf, type DirectPath, isBehindNat, type Path, pathTo } from "./index.ts";
import type { LocalNode } from "./local-node.ts";
import { NODE_TABLE, tunnelMac } from "./vxlan.ts";

/** All that this node does about one peer. */
export interface PeerState extends Required<Pick<DesiredState, "routes" | "neighbours">> {
  name: string;
  paths: Path[];
  /** The families in which probes choose the path, with what they had chosen. */
  adjacencies: (Adjacency & { choice: Choice })[];
  /** Its own addresses that route to this node's pods, and so see them unmasqueraded. */
  hosts: Address[];
  /** Where its tunnel packets may come from. */
  vteps: Address[];
  /** Its blocks that lie in no pool. */
  strays: Prefix[];
}

/** Shared by the thousands of peers that have none. */
const NONE: never[] = [];

/**
 * The peers whose wiring must be compared, to get from `before` to `after`. Two peers with one address, as a stale Node
 * and its successor are, share entries; the one that stays is on both sides, so that it keeps them.
 */
export function changedPeers(before: PeerState[], after: PeerState[]): { had: PeerState[]; has: PeerState[] } {
  const { gone, come } = difference(before, after);
  if (gone.length === 0) return { had: [], has: come };
  const freed = AddressSet.of(gone.flatMap(({ hosts, vteps }) => [...hosts, ...vteps]));
  const isFreed = (address: Address): boolean => freed.contains(address);
  const isNew = new Set(come);
  const sharers = after.filter((peer) => (peer.vteps.some(isFreed) || peer.hosts.some(isFreed)) && !isNew.has(peer));
  return { had: [...sharers, ...gone], has: [...sharers, ...come] };
}

/** `blocks` are those that should be routed to the peer, oldest first. */
export function planPeer(localNode: LocalNode, name: string, blocks: Block[], choose: Choose = UNPROVEN): PeerState {
  const wiring: PeerState = {
    name,
    paths: [],
    adjacencies: [],
    routes: [],
    neighbours: [],
    hosts: [],
    vteps: [],
    strays: blocks.flatMap(({ cidr }) => (localNode.pooled.some((range) => range.contains(cidr)) ? [] : cidr)),
  };
  const peer = blocks[0]?.peer;
  if (!peer) return wiring;
  const behindNat = localNode.behindNat || isBehindNat(peer);
  let tunnelled: Address | undefined;

  for (const family of FAMILIES) {
    const destinations = blocks.map(({ cidr }) => cidr).filter((cidr) => cidr.family === family);
    if (destinations.length === 0) continue;
    const isRouted = localNode.families.includes(family);
    const host = isRouted && peer.mode && !behindNat ? addressOf(peer, family)?.address : undefined;
    const possible = pathTo(localNode, peer, family);
    const adjacency = isRouted && possible.by === "direct" ? adjacencyOf(localNode, name, blocks, possible) : undefined;
    const chosen = adjacency && choose(adjacency);
    if (adjacency) wiring.adjacencies.push({ ...adjacency, choice: chosen });
    const choice = chosen ?? adjacency?.otherwise;
    const spare = adjacency?.endpoint;
    const path = !spare || choice === "direct" || choice === "draining" ? possible : choice && tunnelTo(spare);

    // Until its agent has reported, a peer has no pods, and may have no address yet.
    if (path && (path.by !== "none" || peer.mode)) wiring.paths.push(path);
    if (path?.by === "none") continue;
    const endpoint = path?.by === "vxlan" ? path.endpoint : choice === "draining" ? spare : undefined;
    tunnelled = endpoint ?? tunnelled;
    if (!isRouted) continue;
    if (host) wiring.hosts.push(host);
    if (endpoint)
      routeThrough(wiring, localNode, { family, endpoint, destinations, host, behindNat }, path?.by === "vxlan");
    if (path?.by === "direct") {
      for (const destination of destinations) routeDirectly(wiring, destination, path);
      if (host && localNode.rules[family].diverts) routeDirectly(wiring, Prefix.of(host), path, NODE_TABLE);
    } else if (possible.by === "direct" && adjacency?.probe) {
      routeDirectly(wiring, Prefix.of(adjacency.probe.to), possible);
    }
  }

  if (tunnelled) {
    const mac = tunnelMac(tunnelled);
    wiring.neighbours.push({ table: "forwarding", device: TUNNEL_LINK, address: tunnelled, mac, permanent: true });
    // Two nodes behind one NAT may see each other's own addresses.
    const inside = addressOf(peer, tunnelled.family)?.address;
    wiring.vteps = inside && !inside.equals(tunnelled) ? [tunnelled, inside] : [tunnelled];
  }
  // An array that has been pushed to keeps room for sixteen more, and there are thousands of peers.
  const trim = <T>(list: T[]): T[] => (list.length > 0 ? [...list] : NONE);
  return {
    name,
    paths: trim(wiring.paths),
    adjacencies: trim(wiring.adjacencies),
    routes: trim(wiring.routes),
    neighbours: trim(wiring.neighbours),
    hosts: trim(wiring.hosts),
    vteps: wiring.vteps,
    strays: trim(wiring.strays),
  };
}

const tunnelTo = (endpoint: Address): Path => ({ by: "vxlan", endpoint });

function routeDirectly(
  { routes }: PeerState,
  destination: Prefix,
  { uplink, gateway }: DirectPath,
  table?: number,
): void {
  const { link: device, address: source, onlink } = uplink;
  routes.push({ destination, protocol: ROUTE_PROTOCOL, table, device, gateway, onlink, source });
}

interface Remote {
  family: Family;
  endpoint: Address;
  destinations: Prefix[];
  /** The peer's own address, where pods reach it unmasqueraded. */
  host?: Address;
  behindNat: boolean;
}

/** Without `inUse` only the next hops stay, which the routes need up to the moment that they are replaced. */
function routeThrough(wiring: PeerState, localNode: LocalNode, remote: Remote, inUse: boolean): void {
  const { family, endpoint, destinations, host, behindNat } = remote;
  // The host's own packets need a source to which the peer's pods can answer through the tunnel.
  const own = behindNat ? [] : localNode.uplinks.map(({ address }) => address);
  const source = [...own, ...localNode.gateways].find((address) => address.family === family);
  const mac = tunnelMac(endpoint);
  const through = (destination: Prefix, table?: number): Address => {
    const gateway = family === 4 ? destination.first : mac.linkLocal();
    const onlink = family === 4;
    const route = { destination, protocol: ROUTE_PROTOCOL, table, device: TUNNEL_LINK, gateway, onlink, source };
    if (inUse) wiring.routes.push(route);
    return gateway;
  };
  const hops = destinations.map((destination) => through(destination));
  if (host) hops.push(through(Prefix.of(host), NODE_TABLE));
  for (const address of family === 4 ? hops : hops.slice(0, 1)) {
    wiring.neighbours.push({ table: "neighbour", device: TUNNEL_LINK, address, mac, permanent: true });
  }
}
