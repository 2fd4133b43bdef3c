import type { Address, Family } from "@podwire/shared/ip";
import type { Peer } from "../../api/peer.ts";
import type { Uplink } from "../kernel/underlay.ts";
import type { LocalNode } from "./local-node.ts";

export interface DirectPath {
  by: "direct";
  uplink: Uplink;
  gateway: Address;
  /** The peer's tunnel endpoint, where the modes leave the choice to probes. */
  fallback?: Address;
}

export type Path = DirectPath | { by: "vxlan"; endpoint: Address } | { by: "none"; reason: string };

export type Place = Pick<LocalNode, "mode" | "uplinks" | "tunnelSource" | "endpoint" | "behindNat">;

/** The best path to a peer's pods that addresses and modes allow. Both ends come to the same answer. */
export function pathTo(localNode: Place, peer: Peer, family: Family): Path {
  const behindNat = localNode.behindNat || isBehindNat(peer);
  const endpoint = peer.endpoint ?? addressOf(peer, localNode.tunnelSource.family)?.address;
  if (endpoint?.equals(localNode.endpoint))
    return none(`it has this node's address, ${endpoint}; delete the stale Node`);

  const uplink = localNode.uplinks.find(({ address }) => address.family === family);
  const theirs = addressOf(peer, family);
  const tunnelAsked = behindNat || localNode.mode === "vxlan" || peer.mode === "vxlan";
  // A peer's subnet is unknown until its agent has reported.
  const onLink =
    uplink &&
    theirs &&
    uplink.prefix.contains(theirs.address) &&
    (!peer.mode || theirs.prefix.contains(uplink.address));
  const canTunnel = endpoint?.family === localNode.tunnelSource.family;
  if (onLink && !tunnelAsked) {
    const isChosen = localNode.mode === "direct" || peer.mode === "direct";
    return { by: "direct", uplink, gateway: theirs.address, fallback: canTunnel && !isChosen ? endpoint : undefined };
  }
  if (!tunnelAsked && localNode.mode === "direct" && (peer.mode ?? "direct") === "direct") {
    return none(`the two share no IPv${family} subnet, which mode direct needs; use mode auto`);
  }
  if (canTunnel) return { by: "vxlan", endpoint };
  return none(
    `it has no IPv${localNode.tunnelSource.family} address for the tunnel; give the nodes a family in common`,
  );
}

export function isBehindNat({ endpoint, addresses }: Peer): boolean {
  return endpoint !== undefined && !addresses.some(({ address }) => address.equals(endpoint));
}

export function addressOf({ addresses }: Peer, family: Family): Peer["addresses"][number] | undefined {
  return addresses.find(({ address }) => address.family === family);
}

const none = (reason: string): Path => ({ by: "none", reason });
