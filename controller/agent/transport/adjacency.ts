// A peer on the node's link or behind BGP routers, which a direct route reaches only if those pass pods' addresses.

import type { Address, Prefix } from "@podwire/shared/ip";
import { type Block, gatewaysOf } from "../../api/block.ts";
import type { LocalNode } from "./local-node.ts";
import { sharesLink, uplinkFor } from "./position.ts";
import type { Path } from "./transport.ts";

/**
 * The path that probes chose. "draining" is direct, with the tunnel still open for what the peer sends. Undefined is no
 * path yet.
 */
export type Choice = "direct" | "draining" | "vxlan" | undefined;
export type Choose = (adjacency: Adjacency) => Choice;

export const UNPROVEN: Choose = () => undefined;

/** One peer, in one family. */
export interface Adjacency {
  /** The text of `address`. */
  key: string;
  peer: string;
  address: Address;
  link: string;
  endpoint: Address;
  blocks: Prefix[];
  /** The path leads through routers, which may know some of the blocks and not others. */
  isRouted: boolean;
  /** The first address of each end's oldest block, which no pod has. Absent while the two cannot probe. */
  probe?: { from: Address; to: Address };
  /** The path for as long as none has been chosen. */
  otherwise: Choice;
}

/** The adjacency to probe. Undefined where either end cannot probe: both then route directly with no proof. */
export function adjacencyOf(
  localNode: LocalNode,
  name: string,
  all: Block[],
  path: Path,
  fallback: Path,
): Adjacency | undefined {
  const [address, endpoint] = [path.via, fallback.via];
  const uplink = uplinkFor(localNode, address.family);
  const peer = all[0]?.peer;
  if (!uplink || localNode.probes === false || (peer?.mode && !peer.probes)) return undefined;
  const { family } = address;
  const probeAddress = (gateways: Address[]): Address | undefined =>
    gateways.find((gateway) => gateway.family === family)?.add(-1);
  const [from, to] = [probeAddress(localNode.gateways), probeAddress(gatewaysOf(all))];
  const blocks = all.map(({ cidr }) => cidr).filter((cidr) => cidr.family === family);
  const isRouted = peer !== undefined && !sharesLink(localNode, peer, family);
  const common = { key: String(address), peer: name, address, link: uplink.link, endpoint, blocks, isRouted };
  // A peer whose agent has not reported has no pods.
  if (!peer?.probes) return { ...common, otherwise: undefined };
  // To the peer this node is then only a host on the link, and its tunnel would refuse it.
  if (!localNode.probes || !localNode.leased.includes(family)) return { ...common, otherwise: "direct" };
  return from && to ? { ...common, probe: { from, to }, otherwise: undefined } : { ...common, otherwise: "vxlan" };
}
