// The path to one peer in one family, in clear.

import { type Address, type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { Peer } from "../../api/peer.ts";
import { needsFlannel, standsBy } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";
import { type Adjacency, adjacencyOf, type Choice, type Choose } from "./adjacency.ts";
import { flannelPath } from "./flannel.ts";
import { fallbackOf, pathsTo } from "./index.ts";
import type { LocalNode } from "./local-node.ts";
import { addressOf, eitherIsBehindNat } from "./position.ts";
import type { Path, PeerPart, Remote } from "./transport.ts";

/** Behind any route that carries pods' packets. */
export const PROBE_METRIC = 4094;

const ONLY_FLANNEL: Fault = {
  problem: "it takes only flannel's packets, which this node cannot send",
  remedy: "run podwire migrate flannel, which says what is left to do",
};

export interface FamilyPlan {
  path?: Path;
  pending?: Path & { family: Family };
  fault?: Fault;
  adjacency?: Adjacency & { choice: Choice };
  host?: Address;
  remotes: (Remote & Path)[];
  /** Whether nothing of a pod's goes to the peer in clear. */
  isEncrypted?: boolean;
  /** What drops the packets of a pair that may have no path. */
  blackholes?: PeerPart["routes"];
}

export interface PeerInput {
  name: string;
  peer: Peer;
  blocks: Block[];
}

/** A pair keeps flannel's path until both ends have switched, and podwire's own has been chosen. */
export function planFamily(node: LocalNode, input: PeerInput, family: Family, choose: Choose): FamilyPlan | undefined {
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
  // host's own, and connections may still use it. Through routers they try every block, and some of those are a pod's address.
  const probeRoute = (to: Address) =>
    peer.takeover || probed.isRouted ? { blocks, metric: PROBE_METRIC } : { blocks: [Prefix.of(to)] };
  const forProbes = adjacency.probe ? [{ ...best, family, ...probeRoute(adjacency.probe.to) }] : [];
  if (!choice) return { adjacency, host, remotes: forProbes };
  return { path: fallback, adjacency, host, remotes: [by(fallback), ...forProbes] };
}
