// Which peers answer handshakes. WireGuard tries one only when it has something to send, so an old one alone is no fault.

import { type ListedPeer, SESSION_MS } from "@podwire/shared/netlink/wireguard";
import { MAX_NAMED_PEERS, type NodeProblem } from "../../../api/report.ts";
import { describeFault, type Fault } from "../../../api/warning.ts";
import type { PeerState } from "../../transport/peer.ts";

/** WireGuard tries again every 5 s, and two ends that begin at once both lose their first try. */
const PATIENCE_MS = 12_000;

export const HANDSHAKES = ["current", "idle", "failing"] as const;

export interface Handshake {
  state: (typeof HANDSHAKES)[number];
  sentBytes: number;
  /** Without a session: when it was first and last seen to want one. */
  wanted?: { since: number; last: number };
}

/** By key. `before` is what the last look gave. */
export function judgeHandshakes(
  before: Map<string, Handshake>,
  peers: ListedPeer[],
  now: number,
): Map<string, Handshake> {
  return new Map(peers.map((peer) => [peer.key, judge(before.get(peer.key), peer, now)]));
}

function judge(before: Handshake | undefined, { handshakeAt, sentBytes }: ListedPeer, now: number): Handshake {
  if (now - handshakeAt < SESSION_MS) return { state: "current", sentBytes };
  // Every peer is greeted as it is added.
  const isTrying = handshakeAt === 0 || sentBytes > (before?.sentBytes ?? sentBytes);
  const wanted = isTrying ? { since: before?.wanted?.since ?? now, last: now } : before?.wanted;
  if (!wanted || now - wanted.last > PATIENCE_MS) return { state: "idle", sentBytes };
  return { state: wanted.last - wanted.since >= PATIENCE_MS ? "failing" : "idle", sentBytes, wanted };
}

export function handshakeProblems(handshakes: Map<string, Handshake>, peers: PeerState[]): NodeProblem[] {
  const failing = peers.filter(({ wireguardPeers: [own] }) => own && handshakes.get(own.key)?.state === "failing");
  const faultOf = ({ pairing, wireguardPeers: [own] }: PeerState): Fault => ({
    problem: `WireGuard's handshakes get no answer, so pods' packets ${pairing === "encrypted" ? "are lost" : "still go in clear"}`,
    remedy: `check that both ends and their agents are up, and that UDP port ${own?.endpoint?.port} is open between the nodes`,
  });
  return Array.from(Map.groupBy(failing, (peer) => describeFault(faultOf(peer))).values()).flatMap((group) => {
    const names = group.map(({ name }) => name).sort();
    return group[0] ? { reason: "NoHandshake", peers: names.slice(0, MAX_NAMED_PEERS), ...faultOf(group[0]) } : [];
  });
}
