// Encryption inside a running agent. Where neither the node nor the cluster has it, it does nothing.

import { CREATE_NEW } from "@podwire/shared/netlink/message";
import { addRoute } from "@podwire/shared/netlink/route";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { type Encryption, type EncryptionPhase, MAX_UNPROVEN, requiresEncryption } from "../../../api/encryption.ts";
import type { Node } from "../../../api/node.ts";
import type { Report } from "../../../api/report.ts";
import type { Takeover } from "../../../api/takeover.ts";
import { describeFault } from "../../../api/warning.ts";
import type { ClusterInput } from "../../ipam/input.ts";
import type { LocalEncryption } from "../../transport/local-node.ts";
import type { Monitor } from "../check.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { provenKeys, whyNoWireguard } from "./device.ts";
import { blackholesOf, guardedRanges } from "./guards.ts";
import { Keyring } from "./keyring.ts";
import { announcedOf, isSetToEncrypt, localEncryptionOf } from "./local.ts";
import { isAtRest, nextPhase, SETTLE_MS, unprovenPeers } from "./phase.ts";
import { nextKeys } from "./rotation.ts";
import { watchEncryption } from "./watch.ts";

/** Peers change first. Were both ends to begin a handshake at once, each would spoil the other's, and wait 5 s. */
const SWAP_DELAY_MS = 250;
const RECHECK_FAULT_MS = 3000;

/** For how long something has been so. */
class Stopwatch {
  #since: number | undefined;

  get elapsedMs(): number {
    return this.#since === undefined ? -1 : performance.now() - this.#since;
  }

  runWhile(isSo: boolean): void {
    this.#since = isSo ? (this.#since ?? performance.now()) : undefined;
  }
}

export class EncryptionRunner implements FeatureRunner {
  encryption: LocalEncryption | undefined;
  readonly monitors: Monitor[];
  readonly #context: AgentContext;
  readonly #keyring: Keyring;
  readonly #atRest = new Stopwatch();
  readonly #unpublished = new Stopwatch();
  readonly #nextIsAnnounced = new Stopwatch();
  /** What the node reports. Unknown until the first reconcile. */
  #own: { phase: EncryptionPhase | undefined } | undefined;
  #announced: Encryption | undefined;
  /** Whether the node is set to encrypt, and the cluster requires it or has. */
  #isBound = false;
  #proven: LocalEncryption["proven"] | undefined;
  #unproven: string[] = [];
  #preparedAt = 0;

  constructor(context: AgentContext) {
    this.#context = context;
    this.#keyring = new Keyring(context);
    this.monitors = watchEncryption(context, () => this.#unpublished.elapsedMs);
    // After a reboot, the host's own packets for pods would take the default route until the cluster has been listed.
    const ranges = isSetToEncrypt(context.settings) ? this.#keyring.keys?.required : undefined;
    if (ranges)
      withNetlink((netlink) => netlink.attempt(blackholesOf(ranges).map((each) => addRoute(each, CREATE_NEW))));
  }

  get failure(): string | undefined {
    return this.encryption?.fault && `cannot encrypt: ${describeFault(this.encryption.fault)}`;
  }

  async prepare(node: Node, { pools, blockIndex }: ClusterInput, takeover: Takeover | undefined): Promise<void> {
    const { settings, log } = this.#context;
    const [isSet, clusterRequires] = [isSetToEncrypt(settings, takeover), requiresEncryption(pools)];
    const was = (this.#own ?? node.report?.encryption)?.phase;
    const hasReported = node.report !== undefined;
    const phase = nextPhase({ isSet, clusterRequires, was, hasReported, isSettled: this.#isSettled });
    this.#own = { phase };
    if (phase !== was) {
      this.#atRest.runWhile(false);
      log.info(`encryption is ${phase ?? "off"}`);
    }
    const announced = announcedOf(blockIndex, node.name);
    this.#announced = announced;
    this.#preparedAt = performance.now();
    this.#isBound = isSet && (clusterRequires || this.#keyring.keys?.required !== undefined);
    if (!phase && !announced) return this.#dropOut();

    this.#rotate(node);
    const { keys, fault = whyNoWireguard(settings.wireguardPort, this.encryption?.pair !== undefined) } = this.#keyring;
    this.#proven = clusterRequires ? undefined : (this.#proven ?? provenKeys());
    const input = { isSet, phase, announced, clusterRequires, keys, fault, proven: this.#proven ?? {} };
    this.encryption = localEncryptionOf({ ...input, port: settings.wireguardPort });
    const key = this.#reportedKey;
    this.#unpublished.runWhile(key !== undefined && key !== announced?.key && blockIndex.byNode.has(node.name));
  }

  applied({ datapath }: NodeState): void {
    const [phase, { keys }] = [this.#own?.phase, this.#keyring];
    if (!this.encryption) return;
    this.#unproven = unprovenPeers(datapath);
    const isKnown = this.#announced?.phase === phase && (phase === "Stopping" || this.#announced?.key !== undefined);
    this.#atRest.runWhile(phase !== undefined && phase in SETTLE_MS && isKnown && isAtRest(phase, datapath));
    if (keys && this.#isBound) this.#keyring.update({ ...keys, required: guardedRanges(datapath) });
  }

  reported(): Pick<Report, "encryption" | "unproven"> {
    const phase = this.#own?.phase;
    return {
      encryption: phase && { phase, key: this.#reportedKey, port: this.#context.settings.wireguardPort },
      unproven: this.#unproven.length > 0 ? this.#unproven.toSorted().slice(0, MAX_UNPROVEN) : undefined,
    };
  }

  poll(): void {
    if (!this.encryption) return;
    const answered = this.#unproven.length > 0 ? Object.keys(provenKeys()) : [];
    const hasNewProof = answered.some((key) => !this.#proven?.[key]);
    if (hasNewProof) this.#proven = undefined;
    const mayHaveHealed = !this.encryption.pair && performance.now() - this.#preparedAt > RECHECK_FAULT_MS;
    if (hasNewProof || mayHaveHealed || this.#isSettled) this.#context.wake();
  }

  get #isSettled(): boolean {
    const phase = this.#own?.phase;
    return this.#atRest.elapsedMs >= ((phase && SETTLE_MS[phase]) ?? Infinity);
  }

  get #reportedKey(): string | undefined {
    return this.encryption?.key && (this.#keyring.keys?.next?.publicKey ?? this.encryption.key);
  }

  #rotate(node: Node): void {
    const { settings, wake } = this.#context;
    const { keys } = this.#keyring;
    const isAnnounced = keys?.next !== undefined && keys.next.publicKey === this.#announced?.key;
    this.#nextIsAnnounced.runWhile(isAnnounced);
    const waitMs = SWAP_DELAY_MS - this.#nextIsAnnounced.elapsedMs;
    if (isAnnounced && waitMs > 0) setTimeout(wake, waitMs).unref();
    // A peer whose agent is down would not learn the new key.
    const mustWait = node.report?.problems?.some(({ reason }) => reason === "PeerAgentSilent");
    const next = nextKeys(keys, {
      node: node.name,
      now: Date.now(),
      request: node.rotateKey,
      lifetimeMs: mustWait ? 0 : settings.keyRotation,
      announcedKey: waitMs > 0 ? undefined : this.#announced?.key,
    });
    this.#keyring.update(this.#isBound ? next : { ...next, required: undefined });
  }

  #dropOut(): void {
    this.#keyring.update(undefined);
    this.#unpublished.runWhile(false);
    this.#unproven = [];
    this.#proven = undefined;
    this.encryption = undefined;
  }
}
