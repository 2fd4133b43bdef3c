// From the cluster's blocks to the node's datapath: its own ranges, and the way to every peer.

import type { Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { BlockIndex } from "../../api/block-index.ts";
import { isSame } from "../../api/parse.ts";
import { FAMILIES, type Pool, poolOf } from "../../api/pool.ts";
import { standsBy } from "../../api/takeover.ts";
import { type Choose, UNPROVEN } from "./adjacency.ts";
import { TRANSPORTS } from "./index.ts";
import type { LocalNode } from "./local-node.ts";
import { type PeerState, planPeer } from "./peer.ts";
import { PeerAddresses } from "./peer-addresses.ts";
import type { Transport } from "./transport.ts";

/** A range whose pods are on this node. */
export interface OwnRange {
  cidr: Prefix;
  masquerade: boolean;
}

export interface Datapath {
  localNode: LocalNode;
  ranges: OwnRange[];
  /** A peer's state stays the same object until it changes. */
  peers: PeerState[];
  /** Those that a peer uses, or that the node's mode asks for. */
  transports: Transport[];
  /** The addresses of all peers. The planner keeps one instance, and updates it with each plan. */
  peerAddresses: PeerAddresses;
}

export type Planner = (localNode: LocalNode, ranges: OwnRange[], blockIndex: BlockIndex) => Datapath;

/** A pure function that remembers its answer for each peer, so that one more node costs the same in any cluster. */
export function datapathPlanner(nodeName: string, choose: Choose = UNPROVEN): Planner {
  const peerAddresses = new PeerAddresses();
  let last: LocalNode | undefined;
  let known = new WeakMap<Block[], PeerState>();
  const isOutdated = (adjacency: PeerState["adjacencies"][number]): boolean => adjacency.choice !== choose(adjacency);
  return (localNode, ranges, blockIndex) => {
    if (!isSame(localNode, last)) known = new WeakMap();
    last = localNode;
    // flanneld routes to the peers of a node that stands by.
    if (standsBy(localNode.takeover)) {
      peerAddresses.update([]);
      return { localNode, ranges, peers: [], transports: [], peerAddresses };
    }
    const peers: PeerState[] = [];
    const isRouted = (block: Block): boolean => block.peer !== undefined && !blockIndex.yields(block);
    for (const [name, blocks] of blockIndex.byNode) {
      if (name === nodeName) continue;
      let peer = known.get(blocks);
      if (!peer || peer.adjacencies.some(isOutdated)) {
        peer = planPeer(localNode, name, blocks.filter(isRouted), choose);
        known.set(blocks, peer);
      }
      peers.push(peer);
    }
    peerAddresses.update(peers);
    const transports = TRANSPORTS.filter(
      (transport) => transport.isKept?.(localNode) || peerAddresses.isUsing(transport),
    );
    return { localNode, ranges, peers, transports, peerAddresses };
  };
}

/** The ranges whose pods are on this node. `lost` are ranges with live pods whose blocks have been deleted. */
export function ownRanges(blockIndex: BlockIndex, nodeName: string, lost: Prefix[], pools: Pool[]): OwnRange[] {
  return [
    // A block with no peer is one that the controller has not accepted, such as a pin outside every pool.
    ...blockIndex.routedTo(nodeName).flatMap(({ cidr, peer, masquerade = true }) => (peer ? { cidr, masquerade } : [])),
    ...lost.map((cidr) => ({ cidr, masquerade: poolOf(pools, cidr)?.spec.masquerade ?? true })),
  ];
}

/** The families of which the node has, or may soon have, pods. */
export function familiesAt({ localNode, ranges }: Pick<Datapath, "localNode" | "ranges">): Family[] {
  return FAMILIES.filter(
    (family) => localNode.families.includes(family) || ranges.some(({ cidr }) => cidr.family === family),
  );
}
