// Keeps the policy table. It has a loop of its own, so that a cluster's pod events never delay a route.
import type { Held } from "@podwire/shared/contracts/leases";
import { Netlink } from "@podwire/shared/netlink/socket";
import type { Registry } from "prom-client";
import type { Block } from "../../../api/block.ts";
import { withLeasedAddresses } from "../../../api/pod-addresses.ts";
import { needsPeers } from "../../../api/policy/match.ts";
import { DIRECTIONS, NETWORK_POLICIES, type Policy, readPolicy } from "../../../api/policy/network-policy.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { Recorder } from "../../../runtime/events.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { Logger } from "../../../runtime/log.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import type { Store } from "../../../store/index.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { compile, POLICY_TABLE } from "./compile/compile.ts";
import { type Link, type Subject, subjectsOf } from "./compile/subjects.ts";
import { addDropCounter } from "./drops.ts";
import { heldBy } from "./held.ts";
import { Links } from "./links.ts";
import { LocalView, OnDemand, PeerView } from "./view.ts";

const REST_MS = 5 * 60_000;
/** How long a new policy waits for a first listing, so that it need not briefly deny what it is about to allow. */
const LISTING_GRACE_MS = 1000;
const LISTING_POLL_MS = 250;

interface Services {
  settings: Pick<AgentSettings, "networkPolicy" | "nodeName" | "stateDir">;
  store: Store;
  /** The agent's own informer of the default network's blocks. Call `blocksMayHaveChanged` when it has news. */
  blocks: Informer<Block>;
  registry: Registry;
  log: Logger;
  recorder: Recorder;
  /** Called when `isInForce` or `held` has changed. */
  onChange(): void;
}

export class Enforcer {
  /** Whether the kernel has had its rules since the agent started. No block is opened to pods before. */
  isInForce = false;
  held: Held | undefined;
  readonly #services: Services;
  readonly #loop: ReconcileLoop;
  readonly #policies: Informer<Policy> | undefined;
  readonly #local: OnDemand<LocalView>;
  readonly #peers: OnDemand<PeerView>;
  readonly #keeper = new TableReconciler(POLICY_TABLE);
  /** Other nodes' pods never stop changing in a large cluster. They get a fifth of the time at most. */
  readonly #limiter = new RateLimiter(4);
  #links: Links | undefined;
  #compiled: (ReturnType<typeof compile> & { links: Link[]; revision: number }) | undefined;
  /** Counts the changes to policies and to this node's pods. */
  #revision = 0;
  #peersChanged = false;
  #unlistedSince: number | undefined;
  #netlink: Netlink | undefined;

  constructor(services: Services) {
    const { settings, store, registry, log } = services;
    this.#services = services;
    this.#loop = new ReconcileLoop("agent_policy", registry, log);
    const onChange = (): void => {
      this.#revision++;
      this.#loop.wake();
    };
    if (settings.networkPolicy)
      this.#policies = new Informer(store, NETWORK_POLICIES, { read: readPolicy, onChange, log });
    this.#local = new OnDemand(() => new LocalView(store, log, onChange, settings.nodeName));
    this.#peers = new OnDemand(() => new PeerView(store, log, () => this.#onPeerChange(), settings.nodeName));
    addDropCounter(registry, log, () => this.#compiled !== undefined);
  }

  get stuck(): string | undefined {
    return this.#loop.stuck;
  }

  get failure(): string | undefined {
    return this.#loop.failure;
  }

  /** Why the rules are not in force yet. */
  get awaited(): string | undefined {
    if (this.isInForce) return undefined;
    const unlisted = this.#policies?.problem ?? this.#local.view?.problem ?? this.#peers.view?.problem;
    return unlisted ?? "NetworkPolicy is not in force yet";
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.#policies?.run(signal), this.#loop.run(() => this.#pass(), signal)]);
    this.#forget();
  }

  poll(): void {
    this.#links?.poll();
    if (this.#keeper.needsCheck || this.#peersAreDue) this.#loop.wake();
  }

  blocksMayHaveChanged(): void {
    if (this.#peers.view?.updateBlocks(this.#services.blocks)) this.#onPeerChange();
  }

  #onPeerChange(): void {
    this.#peersChanged = true;
    if (this.#limiter.isDue) this.#loop.wake();
  }

  get #peersAreDue(): boolean {
    return this.#peersChanged && this.#limiter.isDue;
  }

  async #pass(): Promise<number> {
    const { recorder, log, onChange } = this.#services;
    if (this.#policies?.synced === false) return REST_MS;
    const policies = [...(this.#policies?.values() ?? [])];
    const held = heldBy(policies);
    if (this.held && !held) onChange();
    this.held = held;

    if (held) await this.#recompile(policies);
    else this.#forget();
    const needed = [this.#local.view, this.#peers.view, this.#peers.view && this.#services.blocks];
    const unlisted = needed.find((view) => view?.synced === false);
    if (!unlisted) this.#unlistedSince = undefined;
    if (held && !this.#compiled) return LISTING_POLL_MS;
    const outcome = await this.#keeper.converge(this.#compiled?.table);
    if (outcome === "repaired") log.warn(`restored the nftables table ${POLICY_TABLE}, which something else changed`);
    for (const { about, reason, message } of this.#compiled?.warnings ?? []) recorder.warn(about, reason, message);
    if (!this.isInForce) onChange();
    this.isInForce = true;
    if (unlisted?.problem?.startsWith("cannot"))
      throw new Error(`${unlisted.problem}; policies deny what they cannot match`);
    return unlisted ? LISTING_POLL_MS : REST_MS;
  }

  /** What an earlier agent left stays until all is listed. Later, isolation goes ahead and only allowances lag. */
  #waitsFor(view: { synced: boolean } | undefined): boolean {
    if (!view || view.synced) return false;
    this.#unlistedSince ??= performance.now();
    return !this.isInForce || performance.now() - this.#unlistedSince < LISTING_GRACE_MS;
  }

  async #recompile(policies: Policy[]): Promise<void> {
    const revision = this.#revision;
    const local = this.#local.start();
    this.#links ??= this.#followLinks();
    const links = await this.#links.exchange(this.held);
    const isCurrent = revision === this.#compiled?.revision && links === this.#compiled.links;
    if (this.#waitsFor(local) || (isCurrent && !this.#peersAreDue)) return;

    this.#peersChanged = false;
    const subjects = subjectsOf(links, [...local.pods.values()], policies);
    // Listing every pod is dear, so the watch outlasts the pod of this node that called for it.
    if (!policies.some(needsPeers)) this.#peers.stop();
    const peers = subjects.some(hasPeers) ? this.#peers.start() : undefined;
    const { blocks } = this.#services;
    if (this.#waitsFor(peers && { synced: peers.synced && blocks.synced })) return;
    peers?.updateBlocks(blocks);
    const remotePods = peers ? withLeasedAddresses(peers.pods.values(), peers.blockIndex) : [];
    const labelsOf = (name: string) => peers?.namespaces.get(name);
    const compiled = await this.#limiter.run(() => compile(subjects, remotePods, labelsOf));
    this.#compiled = { ...compiled, links, revision };
  }

  #followLinks(): Links {
    const { settings, log } = this.#services;
    this.#netlink ??= new Netlink();
    const store = openAddressStore(settings.stateDir, this.#netlink, (message) => log.warn(message));
    return new Links(store, this.#loop.wake);
  }

  #forget(): void {
    this.#local.stop();
    this.#peers.stop();
    this.#links?.close();
    this.#links = undefined;
    this.#compiled = undefined;
    this.#peersChanged = false;
  }
}

function hasPeers({ policies }: Subject): boolean {
  return DIRECTIONS.some((direction) => policies[direction]?.some(needsPeers));
}
