// From one peer's blocks to the paths, routes and neighbours that reach them.

import { type Address, AddressSet, type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { Peer } from "../../api/peer.ts";
import { FAMILIES } from "../../api/pool.ts";
import type { Fault } from "../../api/warning.ts";
import { difference } from "../kernel/nftables/difference.ts";
import { type Adjacency, adjacencyOf, type Choice, type Choose } from "./adjacency.ts";
import { fallbackOf, type Path, pathsTo } from "./index.ts";
import type { LocalNode } from "./local-node.ts";
import { addressOf, eitherIsBehindNat } from "./position.ts";
import type { PeerPart, Remote, Transport } from "./transport.ts";

/** All that this node does about one peer. */
export interface PeerState extends Required<PeerPart> {
  name: string;
  /** One for each family that has a path. */
  paths: Path[];
  /** Why the others have none. */
  faults: Fault[];
  /** The families in which probes choose the path, with what they had chosen. */
  adjacencies: (Adjacency & { choice: Choice })[];
  /** Its own addresses that route to this node's pods, and so see them unmasqueraded. */
  hosts: Address[];
  /** Its blocks that lie in no pool. */
  strays: Prefix[];
  /** Those that carry, or have just carried, any of its packets. */
  transports: Transport[];
}

/** An empty list, shared by the thousands of peers that have none. */
const NONE: never[] = [];

/**
 * Copies a list to its exact size. An array that has been pushed to keeps room for sixteen more, and there are
 * thousands of peers.
 */
const trimmed = <T>(list: T[]): T[] => (list.length > 0 ? [...list] : NONE);

/**
 * The peers whose state must be compared, to get from `before` to `after`. Two peers with one address, as a stale Node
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

/** Plans the paths to one peer. `blocks` are those that should be routed to the peer, oldest first. */
export function planPeer(node: LocalNode, name: string, blocks: Block[], choose: Choose): PeerState {
  const peer = blocks[0]?.peer;
  const plans = peer
    ? FAMILIES.flatMap((family) => planFamily(node, { name, peer, blocks }, family, choose) ?? [])
    : [];
  const remotes = Map.groupBy(
    plans.flatMap((plan) => plan.remotes),
    ({ transport }) => transport,
  );
  const parts = peer ? Array.from(remotes, ([transport, own]) => transport.planPeer(node, peer, own)) : [];
  const gather = <From, T>(from: From[], of: (item: From) => T | T[] | undefined): T[] =>
    trimmed(from.flatMap((item) => of(item) ?? NONE));
  return {
    name,
    paths: gather(plans, ({ path }) => path),
    faults: gather(plans, ({ fault }) => fault),
    adjacencies: gather(plans, ({ adjacency }) => adjacency),
    hosts: gather(plans, ({ host }) => host),
    strays: gather(blocks, ({ cidr }) => (node.pooled.some((range) => range.contains(cidr)) ? undefined : cidr)),
    transports: trimmed([...remotes.keys()]),
    routes: gather(parts, ({ routes }) => routes),
    neighbours: gather(parts, ({ neighbours }) => neighbours),
    vteps: gather(parts, ({ vteps }) => vteps),
  };
}

interface FamilyPlan {
  path?: Path;
  fault?: Fault;
  adjacency?: PeerState["adjacencies"][number];
  host?: Address;
  remotes: (Remote & Path)[];
}

function planFamily(
  node: LocalNode,
  { name, peer, blocks: all }: { name: string; peer: Peer; blocks: Block[] },
  family: Family,
  choose: Choose,
): FamilyPlan | undefined {
  const blocks = all.map(({ cidr }) => cidr).filter((cidr) => cidr.family === family);
  if (blocks.length === 0) return undefined;
  const possible = pathsTo(node, peer, family);
  // Until its agent has reported, a peer has no pods, and may have no address yet.
  if (!Array.isArray(possible)) return { fault: peer.mode && possible, remotes: [] };
  const [best] = possible;
  // The peer may still send by this path, though this node routes nothing of the family.
  if (!node.families.includes(family)) return { path: best, remotes: [{ ...best, family, blocks: [] }] };

  const host = peer.mode && !eitherIsBehindNat(node, peer) ? addressOf(peer, family)?.address : undefined;
  const by = (path: Path): Remote & Path => ({ transport: path.transport, via: path.via, family, blocks, host });
  const fallback = fallbackOf(node, peer, possible);
  const probed = fallback && adjacencyOf(node, name, all, best, fallback);
  if (!fallback || !probed) return { path: best, host, remotes: [by(best)] };

  const adjacency = { ...probed, choice: choose(probed) };
  const choice = adjacency.choice ?? adjacency.otherwise;
  if (choice === "direct") return { path: best, adjacency, host, remotes: [by(best)] };
  if (choice === "draining")
    return { path: best, adjacency, host, remotes: [by(best), { ...by(fallback), isDraining: true }] };
  // Probes go on trying the best path, so their one address stays routed by it.
  const forProbes = adjacency.probe ? [{ ...best, family, blocks: [Prefix.of(adjacency.probe.to)] }] : [];
  if (!choice) return { adjacency, host, remotes: forProbes };
  return { path: fallback, adjacency, host, remotes: [by(fallback), ...forProbes] };
}
