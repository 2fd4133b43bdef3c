// Which pairs of nodes are encrypted.

import { someOf } from "../../agent/features/check.ts";
import { type EncryptionPhase, type End, protectionOf, requiresEncryption } from "../../api/encryption.ts";
import type { Snapshot } from "../cluster/snapshot.ts";

const MAX_LISTED = 100;

type Pair = [string, string];

export interface EncryptionSummary {
  /** Whether pods' packets are never sent or accepted in clear. */
  required: boolean;
  pairs: { encrypted: number; clear: number; blocked: number };
  /** The first of the pairs that are not encrypted. */
  clear: Pair[];
  blocked: Pair[];
  /** The nodes, by their phase. */
  phases: Partial<Record<EncryptionPhase | "Off", string[]>>;
}

/** Undefined where no node takes part. It goes by the blocks, since those are what peers act on. */
export function summariseEncryption({ nodes, blocks, pools }: Snapshot): EncryptionSummary | undefined {
  const required = requiresEncryption(pools);
  const announced = new Map(blocks.flatMap(({ node, peer }) => (peer?.mode ? [[node, peer.encryption]] : [])));
  const ends: End[] = nodes
    .filter(({ name }) => announced.has(name))
    .map(({ name, report }) => ({ name, encryption: announced.get(name), unproven: report?.unproven }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  if (!required && !ends.some(({ encryption }) => encryption)) return undefined;
  const pairs = { encrypted: 0, clear: 0, blocked: 0 };
  const summary: EncryptionSummary = { required, pairs, clear: [], blocked: [], phases: {} };
  for (const [index, a] of ends.entries()) {
    const phase = a.encryption?.phase ?? "Off";
    summary.phases[phase] ??= [];
    summary.phases[phase].push(a.name);
    for (const b of ends.slice(index + 1)) {
      const protection = protectionOf(a, b, required);
      if (++pairs[protection] <= MAX_LISTED && protection !== "encrypted") summary[protection].push([a.name, b.name]);
    }
  }
  return summary;
}

const PHASES = {
  Off: "not set to encrypt",
  Starting: "still turning it on",
  Following: "not set to encrypt, and encrypting until no node is",
  Stopping: "going back to clear",
};

export function encryptionAsLines({ required, pairs, phases, ...listed }: EncryptionSummary): string[] {
  const total = pairs.encrypted + pairs.clear + pairs.blocked;
  const share = `${pairs.encrypted === total ? "all" : "not all"} pairs of nodes are encrypted (${pairs.encrypted} of ${total})`;
  const named = (kind: "clear" | "blocked", label: string): string[] => {
    const first = listed[kind].slice(0, 5).map(([a, b]) => `${a} with ${b}`);
    const rest = pairs[kind] - first.length;
    return first.length > 0 ? [`  ${label}: ${first.join(", ")}${rest > 0 ? ` and ${rest} more` : ""}`] : [];
  };
  return [
    `encryption: ${share}, and clear text is ${required ? "refused" : "still accepted"}`,
    ...named("clear", "in clear"),
    ...named("blocked", "cut off for want of a key"),
    ...Object.entries(PHASES).flatMap(([phase, meaning]) => {
      const names = phases[phase as keyof typeof PHASES];
      return names ? `  ${meaning}: ${someOf(names)}` : [];
    }),
  ];
}
