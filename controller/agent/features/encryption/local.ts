// This node's part in encryption, from its settings, its keys and what the cluster has been told. The agent and `doctor`
// both work it out here.

import type { BlockIndex } from "../../../api/block-index.ts";
import type { Encryption, EncryptionPhase } from "../../../api/encryption.ts";
import { isMigrating, type Takeover } from "../../../api/takeover.ts";
import type { Fault } from "../../../api/warning.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { LocalEncryption } from "../../transport/local-node.ts";
import type { Keys } from "./keys.ts";

export interface EncryptionInput {
  /** Whether the node is set to encrypt. */
  isSet: boolean;
  /** What the node reports. */
  phase: EncryptionPhase | undefined;
  announced: Encryption | undefined;
  clusterRequires: boolean;
  keys: Keys | undefined;
  fault: Fault | undefined;
  port: number;
  proven: LocalEncryption["proven"];
}

/** A takeover comes first, since flannel's nodes can take nothing but clear text. */
export const isSetToEncrypt = ({ encryption }: Pick<AgentSettings, "encryption">, takeover?: Takeover): boolean =>
  encryption === "wireguard" && !isMigrating(takeover?.phase);

/** What a node's oldest block tells its peers. */
export const announcedOf = (blockIndex: BlockIndex, node: string): Encryption | undefined =>
  blockIndex.routedTo(node).find(({ peer }) => peer)?.peer?.encryption;

export function localEncryptionOf(input: EncryptionInput): LocalEncryption | undefined {
  const { isSet, announced, clusterRequires, keys, fault, port, proven } = input;
  // What peers have been told, so that both ends of a pair act together.
  const phase = announced?.phase ?? input.phase;
  if (!phase) return undefined;
  const pair = fault ? undefined : keys?.current;
  // A node that is set to encrypt does not fall back: not for a fault, and not for a controller that has forgotten.
  const insists = isSet && (!pair || keys?.required !== undefined || (phase === "On" && !announced));
  const isRequired = clusterRequires || insists;
  const own = { phase, key: pair?.publicKey, port, pair, isRequired };
  return isRequired ? { ...own, fault, proven: {} } : { ...own, proven };
}
