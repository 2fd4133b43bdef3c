// The path to one peer in one family, where either end takes part in encryption. While a pair moves, each end takes
// packets by both ways, and sends by one.

import { NODE_TABLE, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { Address, type Family, Prefix } from "@podwire/shared/ip";
import type { Pairing } from "../../api/encryption.ts";
import type { Peer } from "../../api/peer.ts";
import type { Fault } from "../../api/warning.ts";
import { direct } from "./direct.ts";
import type { FamilyPlan, PeerInput } from "./family-plan.ts";
import type { LocalNode } from "./local-node.ts";
import { addressClash, addressOf, noCommonFamily, uplinkFor } from "./position.ts";
import type { Position } from "./transport.ts";
import { vtepOf } from "./vxlan-link.ts";
import { wireguard } from "./wireguard.ts";

export const NO_KEY: Fault = {
  problem: "it has no WireGuard key, and nothing is sent to it in clear",
  remedy: "see what podwire status says of that node; its agent must be of a release that encrypts",
};

/** Where a peer takes encrypted packets, or why it cannot. */
export const wireguardEndpoint = (node: Position, peer: Peer): Address | Fault =>
  addressClash(node, peer) ?? vtepOf(node, peer) ?? noCommonFamily(node);

export function planEncrypted(
  node: LocalNode,
  { peer, blocks: all }: PeerInput,
  family: Family,
  pairing: Exclude<Pairing, "clear">,
  inClear: () => FamilyPlan | undefined,
): FamilyPlan | undefined {
  const isRouted = node.families.includes(family);
  const blocks = all.flatMap(({ cidr }) => (isRouted && cidr.family === family ? cidr : []));
  // Networks' tunnels run between the nodes' own addresses, also in a family that no pod has.
  const host = isRouted || family === node.tunnelSource.family ? hostOf(node, peer, family) : undefined;
  const isMoving = pairing === "trial" || pairing === "leaving";
  const clear = isMoving ? inClear() : undefined;
  if (blocks.length === 0 && !host) return clear;

  const via = pairing === "blocked" ? NO_KEY : wireguardEndpoint(node, peer);
  if (!(via instanceof Address)) {
    if (pairing === "leaving") return clear;
    // A peer that has not reported has no pods, and this node's own fault is reported once.
    const isNews = peer.mode && node.encryption?.pair && blocks.length > 0;
    const fault = isNews ? via : undefined;
    return { fault, host, isEncrypted: true, remotes: [], blackholes: blackholesOf(blocks, host) };
  }

  const path = { transport: wireguard, via };
  const remote = { ...path, family, blocks, host };
  const isProven = pairing === "trial" && node.encryption?.proven[peer.encryption?.key ?? ""];
  const hasClearWay = clear ? clear.path !== undefined : isMoving;
  if (hasClearWay && !isProven)
    return { ...clear, remotes: [...(clear?.remotes ?? []), { ...remote, isDraining: true }] };
  return { path, host, isEncrypted: true, adjacency: clear?.adjacency, remotes: [remote, ...drained(clear, family)] };
}

/** Also behind NAT, where only the tunnel leads to it. */
function hostOf(node: LocalNode, peer: Peer, family: Family): Address | undefined {
  const [own, theirs] = [uplinkFor(node, family), addressOf(peer, family)];
  return peer.mode && own && !theirs?.address.equals(own.address) ? theirs?.address : undefined;
}

/** What stays of the path in clear: a tunnel that takes the peer's packets, and the route of the probes. */
function drained(clear: FamilyPlan | undefined, family: Family): FamilyPlan["remotes"] {
  const { remotes = [], adjacency } = clear ?? {};
  const tunnels = remotes.flatMap((remote) => (remote.transport.isOverlay ? { ...remote, isDraining: true } : []));
  if (!adjacency?.probe) return tunnels;
  return [...tunnels, { transport: direct, via: adjacency.address, family, blocks: [Prefix.of(adjacency.probe.to)] }];
}

function blackholesOf(blocks: Prefix[], host: Address | undefined): FamilyPlan["blackholes"] {
  const route = (destination: Prefix, table?: number) => ({
    destination,
    table,
    protocol: ROUTE_PROTOCOL,
    blackhole: true,
  });
  return [...blocks.map((block) => route(block)), ...(host ? [route(Prefix.of(host), NODE_TABLE)] : [])];
}
