// How each BGPPeer fares, from the nodes' reports. `status` asks the same.

import { type BgpPeer, type BgpPeerStatus, isPeerOf } from "../../api/bgp-peer.ts";
import { MAX_SESSIONS, type SessionReport } from "../../api/bgp-report.ts";
import { isFlannels, type Node } from "../../api/node.ts";
import type { Pool } from "../../api/pool.ts";

export interface NodeSession extends Omit<SessionReport, "peer" | "state"> {
  node: string;
  /** Unknown where the node's agent has not reported it, or other nodes do not hear that agent. */
  state: SessionReport["state"] | "Unknown";
}

export interface PeerVerdict extends BgpPeerStatus {
  name: string;
  sessions: NodeSession[];
  /** What is wrong that no node reports. */
  flaw?: string;
}

export function judgePeers(peers: BgpPeer[], nodes: Node[], pools: Pool[]): PeerVerdict[] {
  const silent = silentAmong(nodes);
  return peers.map((peer) => {
    const selected = nodes.filter((node) => isPeerOf(peer, node) && !isFlannels(node));
    const sessions = selected.map(({ name: node, report }): NodeSession => {
      const { peer: _, ...session } = report?.bgp?.sessions.find((each) => each.peer === peer.name) ?? {};
      return { node, state: "Unknown", ...(silent.has(node) ? {} : session) };
    });
    sessions.sort((a, b) => (a.node < b.node ? -1 : 1));
    const others = sessions.filter(({ state }) => state !== "Established");
    const first = others.find(({ lastError }) => lastError) ?? others[0];
    const more = others.length > 1 ? `, and ${others.length - 1} more not established` : "";
    const flaw = flawOf(peer, selected, pools);
    const message = flaw ?? (first && `${first.node}: ${first.lastError ?? first.state.toLowerCase()}${more}`);
    return {
      name: peer.name,
      established: sessions.length - others.length,
      nodes: sessions.length,
      message,
      flaw,
      sessions,
    };
  });
}

function flawOf({ name, spec, problem }: BgpPeer, selected: Node[], pools: Pool[]): string | undefined {
  if (!spec) return `${problem}; correct it`;
  if (selected.length === 0)
    return "it selects no node that podwire serves; correct spec.nodeSelector, or label the nodes";
  const unknown = spec.pools?.find((wanted) => !pools.some((pool) => pool.name === wanted));
  if (unknown) return `there is no pool ${unknown}; correct spec.pools`;
  const full = selected.find(({ report }) => {
    const sessions = report?.bgp?.sessions ?? [];
    return sessions.length === MAX_SESSIONS && !sessions.some(({ peer }) => peer === name);
  });
  return full && `node ${full.name} has ${MAX_SESSIONS} sessions, which is the limit; narrow the nodeSelectors`;
}

/** The nodes whose reports are stale. One that is cut off and alive says so too, and a dead one does not. */
function silentAmong(nodes: Node[]): Set<string> {
  const namedFor = (wanted: string, { report }: Node): string[] =>
    report?.problems?.flatMap(({ reason, peers = [] }) => (reason === wanted ? peers : [])) ?? [];
  const unreached = new Set(nodes.flatMap((node) => namedFor("PathDown", node)));
  const dead = nodes.filter((node) => unreached.has(node.name) && namedFor("PathDown", node).length === 0);
  return new Set([...dead.map(({ name }) => name), ...nodes.flatMap((node) => namedFor("PeerAgentSilent", node))]);
}
