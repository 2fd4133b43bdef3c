import type { Address, Family } from "@podwire/shared/ip";
import type { Peer } from "../../resources/peer.ts";
import type { Site } from "./site.ts";
import type { Uplink } from "./underlay.ts";

export interface DirectPath {
  by: "direct";
  uplink: Uplink;
  gateway: Address;
  /** The peer's tunnel endpoint, where the modes leave the choice to probes. */
  fallback?: Address;
}

export type Path = DirectPath | { by: "vxlan"; endpoint: Address } | { by: "none"; reason: string };

export type Place = Pick<Site, "mode" | "uplinks" | "tunnelSource" | "endpoint" | "hidden">;

/** The best path to a peer's pods that addresses and modes allow. Both ends come to the same answer. */
export function pathTo(site: Place, peer: Peer, family: Family): Path {
  const hidden = site.hidden || isHidden(peer);
  const endpoint = peer.endpoint ?? addressOf(peer, site.tunnelSource.family)?.address;
  if (endpoint?.equals(site.endpoint)) return none(`it has this node's address, ${endpoint}; delete the stale Node`);

  const uplink = site.uplinks.find(({ address }) => address.family === family);
  const theirs = addressOf(peer, family);
  const tunnelAsked = hidden || site.mode === "vxlan" || peer.mode === "vxlan";
  // A peer's subnet is unknown until its agent has reported.
  const onLink =
    uplink &&
    theirs &&
    uplink.prefix.contains(theirs.address) &&
    (!peer.mode || theirs.prefix.contains(uplink.address));
  const canTunnel = endpoint?.family === site.tunnelSource.family;
  if (onLink && !tunnelAsked) {
    const isChosen = site.mode === "direct" || peer.mode === "direct";
    return { by: "direct", uplink, gateway: theirs.address, fallback: canTunnel && !isChosen ? endpoint : undefined };
  }
  if (!tunnelAsked && site.mode === "direct" && (peer.mode ?? "direct") === "direct") {
    return none(`the two share no IPv${family} subnet, which mode direct needs; use mode auto`);
  }
  if (canTunnel) return { by: "vxlan", endpoint };
  return none(`it has no IPv${site.tunnelSource.family} address for the tunnel; give the nodes a family in common`);
}

export function isHidden({ endpoint, addresses }: Peer): boolean {
  return endpoint !== undefined && !addresses.some(({ address }) => address.equals(endpoint));
}

export function addressOf({ addresses }: Peer, family: Family): Peer["addresses"][number] | undefined {
  return addresses.find(({ address }) => address.family === family);
}

const none = (reason: string): Path => ({ by: "none", reason });
