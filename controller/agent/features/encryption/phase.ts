// The phase that a node reports next, and when its pairs have come to rest. docs/encryption.md has the phases.

import type { EncryptionPhase } from "../../../api/encryption.ts";
import type { Datapath } from "../../transport/datapath.ts";
import { wireguard } from "../../transport/wireguard.ts";

/** How long a node's pairs must have been at rest before it goes on. Their other ends get that long to follow. */
export const SETTLE_MS: Partial<Record<EncryptionPhase, number>> = { Starting: 2000, Stopping: 10_000 };

export interface PhaseInput {
  isSet: boolean;
  clusterRequires: boolean;
  was: EncryptionPhase | undefined;
  /** Whether the node has ever reported. One that has not has no pod, and so no connection to keep. */
  hasReported: boolean;
  isSettled: boolean;
}

export function nextPhase({
  isSet,
  clusterRequires,
  was,
  hasReported,
  isSettled,
}: PhaseInput): EncryptionPhase | undefined {
  if (isSet)
    return clusterRequires || !hasReported || was === "On" || (was === "Starting" && isSettled) ? "On" : "Starting";
  if (clusterRequires) return "Following";
  return was === undefined || (was === "Stopping" && isSettled) ? undefined : "Stopping";
}

/** The peers that are reached in clear for want of a first handshake. */
export function unprovenPeers({ localNode, peers }: Datapath): string[] {
  const proven = localNode.encryption?.proven ?? {};
  return peers.flatMap(({ name, pairing, wireguardPeers: [own] }) =>
    pairing === "trial" && own && !proven[own.key] ? name : [],
  );
}

/** Whether no pair has a move left to make in this phase. */
export function isAtRest(phase: EncryptionPhase, datapath: Datapath): boolean {
  if (phase === "Starting") return unprovenPeers(datapath).length === 0;
  return !datapath.peers.some(({ paths }) => paths.some(({ transport }) => transport === wireguard));
}
