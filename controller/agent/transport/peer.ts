// From one peer's blocks to the paths, routes and neighbours that reach them.

import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { difference } from "../../api/difference.ts";
import { type Pairing, pairingOf } from "../../api/encryption.ts";
import { FAMILIES } from "../../api/pool.ts";
import type { Fault } from "../../api/warning.ts";
import type { Adjacency, Choice, Choose } from "./adjacency.ts";
import { planEncrypted } from "./encrypted-peer.ts";
import { planFamily } from "./family-plan.ts";
import type { LocalNode } from "./local-node.ts";
import type { Path, PeerPart, Transport } from "./transport.ts";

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
  /** Those of them that nothing of a pod's goes to in clear. */
  encrypted: Address[];
  pairing: Pairing;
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
  const pairing = pairingOf(node.encryption, peer?.encryption, node.encryption?.isRequired ?? false);
  const plans = FAMILIES.flatMap((family) => {
    if (!peer) return [];
    const input = { name, peer, blocks };
    const inClear = () => planFamily(node, input, family, choose);
    return (pairing === "clear" ? inClear() : planEncrypted(node, input, family, pairing, inClear)) ?? [];
  });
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
    encrypted: gather(plans, ({ host, isEncrypted }) => (isEncrypted ? host : undefined)),
    pairing,
    strays: gather(blocks, ({ cidr }) => (node.pooled.some((range) => range.contains(cidr)) ? undefined : cidr)),
    transports: trimmed([...remotes.keys()]),
    routes: gather(
      [...parts.map(({ routes }) => routes), ...plans.map(({ blackholes }) => blackholes)],
      (list) => list,
    ),
    neighbours: gather(parts, ({ neighbours }) => neighbours),
    vteps: gather(parts, ({ vteps }) => vteps),
    wireguardPeers: gather(parts, ({ wireguardPeers }) => wireguardPeers),
  };
}
