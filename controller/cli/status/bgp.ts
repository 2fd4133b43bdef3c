// The BGP sessions of all nodes.

import { someOf } from "../../agent/features/check.ts";
import { readBgpPeer } from "../../api/bgp-peer.ts";
import { BGP_PEERS } from "../../api/index.ts";
import { judgePeers, type NodeSession, type PeerVerdict } from "../../manager/bgp/judge.ts";
import { ifPermitted, type List } from "../cluster/listing.ts";
import type { Snapshot } from "../cluster/snapshot.ts";
import { type Cell, formatTable, printable, Styled } from "../output/index.ts";
import type { Problem } from "./problems.ts";

export type BgpSummary = Pick<PeerVerdict, "name" | "established" | "nodes" | "sessions">;

/** `peers` is absent where there is none. Sessions that are down are among their nodes' problems. */
export async function readBgp(
  list: List,
  { nodes, pools }: Snapshot,
): Promise<{ peers?: BgpSummary[]; problems: Problem[]; unchecked: string[] }> {
  const listing = await ifPermitted(list(BGP_PEERS, readBgpPeer));
  if (!listing) {
    const isUsed = nodes.some(({ report }) => report?.bgp);
    return { problems: [], unchecked: isUsed ? ["BGPPeers: these credentials may not list them"] : [] };
  }
  const verdicts = judgePeers(listing.items, nodes, pools).sort((a, b) => (a.name < b.name ? -1 : 1));
  const { kind } = BGP_PEERS;
  const problems = [
    ...listing.unreadable.map(({ name, reason }) => {
      return { kind, name, reason: "Unreadable", message: `${reason}; correct it, or delete it` };
    }),
    ...verdicts.flatMap(({ name, flaw, sessions }) => {
      const unknown = sessions.filter(({ state }) => state === "Unknown").map(({ node }) => node);
      const unheard = `nothing is known of its session on ${someOf(unknown)}; check that the agent there runs, is up to date, and may watch BGPPeers`;
      const message = flaw ?? (unknown.length > 0 && unheard);
      return message ? { kind, name, reason: "NotReady", message } : [];
    }),
  ];
  const peers = verdicts.map(({ name, established, nodes, sessions }) => ({ name, established, nodes, sessions }));
  return { peers: peers.length > 0 ? peers : undefined, problems, unchecked: [] };
}

export function bgpAsLines(peers: BgpSummary[]): string[] {
  const rows = peers.flatMap(({ name, sessions }) => sessions.map((session) => [name, ...cellsOf(session)]));
  const warnings = peers.flatMap(({ name, sessions }) => {
    const nodes = sessions.filter(({ gracefulRestart }) => gracefulRestart === false).map(({ node }) => node);
    if (nodes.length === 0) return [];
    return [
      printable(
        `the router of ${name} has graceful restart off, so it drops the routes of ${someOf(nodes)} when an agent restarts`,
      ),
      "",
    ];
  });
  if (rows.length === 0) return [];
  return [...formatTable(["bgp peer", "node", "router", "state", "carries", "last error"], rows), "", ...warnings];
}

function cellsOf({ node, router, state, families, lastError }: NodeSession): Cell[] {
  const shown = new Styled(state === "Established" ? "green" : "red", state.toLowerCase());
  return [node, router, shown, families?.map((family) => `IPv${family}`).join(), lastError];
}
