// What to ping, to learn whether pods' packets reach a peer.

import type { Address } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { gatewaysOf } from "../../../../api/block.ts";
import type { Way } from "../../../kernel/udp-ping.ts";
import type { LocalNode } from "../../../transport/local-node.ts";
import type { PeerState } from "../../../transport/peer.ts";
import { uplinkFor } from "../../../transport/position.ts";
import type { Transport } from "../../../transport/transport.ts";
import type { NodeState } from "../../index.ts";
import type { Ends } from "./echo.ts";

/** The path to one peer, in one family. */
export interface Target {
  peer: string;
  transport: Transport;
  /** An address that the peer's kernel answers at. */
  address: Address;
  /** Absent where the peer's agent answers no probes, or either end has no block of the family. */
  echo?: Ends;
  /** The largest packet that it should carry. */
  size: number;
  /** The device of a tunnel that carries nothing yet, and so must be named. */
  pending?: string;
}

export function targetsOf({ name: peer, paths, routes }: PeerState, { datapath, blockIndex }: NodeState): Target[] {
  const blocks = blockIndex.routedTo(peer);
  const answers = datapath.localNode.probes && blocks.some((block) => block.peer?.probes);
  const gateways = gatewaysOf(blocks).filter((to) => routes.some(({ destination }) => destination.contains(to)));
  const overlay = paths.find(({ transport }) => transport.isOverlay);
  return gateways.flatMap((to) => {
    const onLink = paths.find(({ transport, via }) => !transport.isOverlay && via.family === to.family);
    const transport = (onLink ?? overlay)?.transport;
    if (!transport) return [];
    const size = Math.min(fullSizeAt(datapath.localNode), transport.mtu?.(datapath.localNode, to.family) ?? Infinity);
    const from = datapath.localNode.gateways.find(({ family }) => family === to.family);
    const echo = answers && from ? { from, to } : undefined;
    // A gateway is an address of the peer only while it has a tunnel or a pod.
    return { peer, transport, address: onLink?.via ?? transport.answersAt?.(to) ?? to, echo, size };
  });
}

/** The same for the tunnels that are to take over from flannel's paths. The answers come back by flannel's. */
export function pendingTargetsOf(peer: PeerState, state: NodeState): Target[] {
  if (peer.pending.length === 0) return [];
  return targetsOf(peer, state).flatMap((target) => {
    const { echo } = target;
    const transport = peer.pending.find(({ family }) => family === echo?.to.family)?.transport;
    return echo && transport ? { ...target, transport, address: echo.to, pending: transport.devices[0] } : [];
  });
}

/** Gives the way to each target's `address`. It starts at a gateway where the host has one, as pods' packets do. */
export function waysFrom(localNode: LocalNode): (target: Target) => Way {
  const local = withNetlink(listAddresses).map(({ address }) => address);
  const own = localNode.gateways.filter((gateway) => local.some((address) => address.equals(gateway)));
  return ({ address: to, transport, pending }) => {
    // Bind to the uplink, since a VPN's rule may take the host's own packets for the peer's address.
    const name = transport.isOverlay ? pending : uplinkFor(localNode, to.family)?.link;
    const link = name ? withNetlink((netlink) => findLink(netlink, name))?.index : undefined;
    return { to, link, from: own.find(({ family }) => family === to.family) };
  };
}

/** The largest packet that a pod can send, and the node can. */
export const fullSizeAt = ({ podMtu, uplinks }: LocalNode): number =>
  Math.min(podMtu, ...uplinks.map(({ mtu }) => mtu));

/**
 * At most `count` peers, spread evenly around the ring of all names from this node's own. So each node is picked by as
 * many as it picks.
 */
export function spreadOver<T extends { name: string }>(peers: T[], own: string, count: number): T[] {
  if (peers.length <= count) return peers;
  const sorted = peers.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  const start = sorted.filter(({ name }) => name < own).length;
  const at = (i: number): number => (start + Math.floor((i * peers.length) / count)) % peers.length;
  return Array.from({ length: count }, (_, i) => sorted[at(i)] ?? []).flat() as T[];
}
