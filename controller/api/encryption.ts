// How far a node is in turning encryption on or off, and what follows for a pair. docs/encryption.md has the phases.

import * as z from "zod/mini";

/**
 * Starting: set to encrypt, and some pairs are in clear until their first handshake. On: set to encrypt. Following: not
 * set to, in a cluster that still requires it. Stopping: going back to clear, pair by pair.
 */
export const ENCRYPTION_PHASES = ["Starting", "On", "Following", "Stopping"] as const;
export type EncryptionPhase = (typeof ENCRYPTION_PHASES)[number];

export const MAX_UNPROVEN = 64;

/** 32 bytes, in the one way that base64 writes them, so that equal keys are equal texts. */
export const keyText = z.string().check(z.regex(/^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$/));

export const encryptionSchema = z.object({
  phase: z.literal(ENCRYPTION_PHASES),
  /** Its public key. Absent where it cannot encrypt, or the controller has refused the key. */
  key: z.optional(keyText),
  port: z.int().check(z.gte(1), z.lte(65_535)),
});

export type Encryption = z.output<typeof encryptionSchema>;

/**
 * trial: in clear until the first handshake, so that a closed port cuts nothing off. leaving: encrypted until a clear
 * path has been chosen. blocked: their packets are dropped.
 */
export type Pairing = "clear" | "trial" | "encrypted" | "leaving" | "blocked";

/** Both ends come to the same answer. `isRequired` rules clear text out. */
export function pairingOf(a: Encryption | undefined, b: Encryption | undefined, isRequired: boolean): Pairing {
  const hasKeys = a?.key !== undefined && b?.key !== undefined && a.key !== b.key;
  if (isRequired) return hasKeys ? "encrypted" : "blocked";
  if (!a || !b) return "clear";
  const eitherIs = (phase: EncryptionPhase): boolean => a.phase === phase || b.phase === phase;
  if (eitherIs("Stopping")) {
    if (!hasKeys) return "clear";
    // A node that follows has not yet heard that it may accept clear text.
    return eitherIs("Following") ? "encrypted" : "leaving";
  }
  if (!hasKeys) return "blocked";
  return eitherIs("Starting") ? "trial" : "encrypted";
}

/** One end of a pair, as its blocks and its report tell of it. */
export interface End {
  name: string;
  encryption?: Encryption;
  unproven?: string[];
}

/** What becomes of a pair's packets, as seen from outside. A pair that is on its way counts as clear. */
export function protectionOf(a: End, b: End, clusterRequires: boolean): "encrypted" | "clear" | "blocked" {
  // A node that is set to encrypt and cannot does not fall back.
  const insists = ({ encryption: own }: End): boolean => own !== undefined && !own.key && own.phase !== "Stopping";
  const pairing = pairingOf(a.encryption, b.encryption, clusterRequires || insists(a) || insists(b));
  if (pairing !== "trial") return pairing === "leaving" ? "clear" : pairing;
  const awaits = ({ unproven = [] }: End, { name }: End): boolean =>
    unproven.length === MAX_UNPROVEN || unproven.includes(name);
  return awaits(a, b) || awaits(b, a) ? "clear" : "encrypted";
}

/** Whether the controller has found every node on, and not yet every node off. It says so in each pool's status. */
export const requiresEncryption = (pools: { status: { encrypted?: boolean } }[]): boolean =>
  pools.some(({ status }) => status.encrypted);
