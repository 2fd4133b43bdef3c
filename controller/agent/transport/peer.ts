// From one peer's blocks to the paths, routes and neighbours that reach them.

import { type Address, AddressSet, type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { difference } from "../../api/difference.ts";
import type { Peer } from "../../api/peer.ts";
import { FAMILIES } from "../../api/pool.ts";
import { needsFlannel, standsBy } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";
import { type Adjacency, adjacencyOf, type Choice, type Choose } from "./adjacency.ts";
import { flannelPath } from "./flannel.ts";
import { fallbackOf, pathsTo } from "./index.ts";
import type { LocalNode } from "./local-node.ts";
import { addressOf, eitherIsBehindNat } from "./position.ts";
import type { Path, PeerPart, Remote, Transport } from "./transport.ts";

/** All that this node does about one peer. */
export interface PeerState extends Required<PeerPart> {
  name: string;
  /** One for each family that has a path. */
  paths: Path[];
  /** The tunnels that wait, set up, to take over from flannel's paths. */
  pending: (Path & { family: Family })[];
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

/** Behind any route that carries pods' packets. */
export const PROBE_METRIC = 4094;

const ONLY_FLANNEL: Fault = {
  problem: "it takes only flannel's packets, which this node cannot send",
  remedy: "run podwire migrate flannel, which says what is left to do",
};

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
    pending: gather(plans, ({ pending }) => pending),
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
  pending?: PeerState["pending"][number];
  fault?: Fault;
  adjacency?: PeerState["adjacencies"][number];
  host?: Address;
  remotes: (Remote & Path)[];
}

interface PeerInput {
  name: string;
  peer: Peer;
  blocks: Block[];
}

/** A pair keeps flannel's path until both ends have switched, and podwire's own has been chosen. */
function planFamily(node: LocalNode, input: PeerInput, family: Family, choose: Choose): FamilyPlan | undefined {
  const { peer } = input;
  const blocks = input.blocks.map(({ cidr }) => cidr).filter((cidr) => cidr.family === family);
  if (blocks.length === 0) return undefined;
  const path = flannelPath(node, peer, family);
  if (!path && !needsFlannel(peer.takeover)) return planOwnPath(node, input, family, blocks, choose);
  // A node that flannel has not reached has no pods.
  if (!path) return { fault: peer.flannel && ONLY_FLANNEL, remotes: [] };

  const remotes = [{ ...path, family, blocks }];
  if (!peer.takeover || standsBy(peer.takeover)) return { path, remotes };
  // The tunnel takes the peer's packets before the peer can send any, and can be tried while it carries none.
  const possible = pathsTo(node, peer, family);
  const tunnel =
    Array.isArray(possible) && (possible[0].transport.isOverlay ? possible[0] : fallbackOf(node, peer, possible));
  const pending = tunnel && tunnel.transport !== path.transport ? { ...tunnel, family } : undefined;
  const ready = pending ? [{ ...pending, blocks, metric: PROBE_METRIC }] : [];
  if (needsFlannel(node.takeover) || needsFlannel(peer.takeover))
    return { path, pending, remotes: [...remotes, ...ready] };
  const own = planOwnPath(node, input, family, blocks, choose);
  const withTunnel = [...ready.map((each) => ({ ...each, isDraining: true })), ...own.remotes];
  if (own.path) return { ...own, remotes: withTunnel };
  return { ...own, path, pending, host: undefined, remotes: [...remotes, ...withTunnel] };
}

function planOwnPath(
  node: LocalNode,
  { name, peer, blocks: all }: PeerInput,
  family: Family,
  blocks: Prefix[],
  choose: Choose,
): FamilyPlan {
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
  // Probes go on trying the best path, so their one address stays routed by it. Under flannel that address was the
  // host's own, and connections may still use it.
  const probeRoute = (to: Address) => (peer.takeover ? { blocks, metric: PROBE_METRIC } : { blocks: [Prefix.of(to)] });
  const forProbes = adjacency.probe ? [{ ...best, family, ...probeRoute(adjacency.probe.to) }] : [];
  if (!choice) return { adjacency, host, remotes: forProbes };
  return { path: fallback, adjacency, host, remotes: [by(fallback), ...forProbes] };
}
