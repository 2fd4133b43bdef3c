// What the transports ask of two nodes. Both ends come to the same answers.

import type { Address, Family } from "@podwire/shared/ip";
import type { Peer } from "../../api/peer.ts";
import type { Fault } from "../../api/warning.ts";
import type { Uplink } from "../kernel/underlay.ts";
import type { Position } from "./transport.ts";

export function addressOf({ addresses }: Peer, family: Family): Peer["addresses"][number] | undefined {
  return addresses.find(({ address }) => address.family === family);
}

export function isBehindNat({ endpoint, addresses }: Peer): boolean {
  return endpoint !== undefined && !addresses.some(({ address }) => address.equals(endpoint));
}

export const eitherIsBehindNat = (node: Position, peer: Peer): boolean => node.behindNat || isBehindNat(peer);

/** Whether NAT, or the mode of either, rules a direct route out. */
export const needsOverlay = (node: Position, peer: Peer): boolean =>
  eitherIsBehindNat(node, peer) || node.mode === "vxlan" || peer.mode === "vxlan";

/** The peer's VTEP: where it takes encapsulated packets. */
export const endpointOf = (node: Position, peer: Peer): Address | undefined =>
  peer.endpoint ?? addressOf(peer, node.tunnelSource.family)?.address;

export function addressClash(node: Position, peer: Peer): Fault | undefined {
  if (!endpointOf(node, peer)?.equals(node.endpoint)) return undefined;
  return { problem: `it has this node's address, ${node.endpoint}`, remedy: "delete the stale Node" };
}

export const noCommonFamily = ({ tunnelSource }: Position): Fault => ({
  problem: `it has no IPv${tunnelSource.family} address for the tunnel`,
  remedy: "give the nodes a family in common",
});

export const uplinkFor = ({ uplinks }: Position, family: Family): Uplink | undefined =>
  uplinks.find(({ address }) => address.family === family);

export function sharesLink(node: Position, peer: Peer, family: Family): boolean {
  const [uplink, theirs] = [uplinkFor(node, family), addressOf(peer, family)];
  if (!uplink || !theirs) return false;
  // A peer's subnet is unknown until its agent has reported.
  return uplink.prefix.contains(theirs.address) && (!peer.mode || theirs.prefix.contains(uplink.address));
}
