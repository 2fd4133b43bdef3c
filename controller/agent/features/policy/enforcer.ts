// Reconciles the NetworkPolicy table. It has a loop of its own, so that a cluster's pod events never delay a route.

import type { Held, Leases } from "@podwire/shared/contracts/leases";
import { hasLink } from "@podwire/shared/netlink/link";
import { Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { auditedAmong } from "../../../api/namespace.ts";
import { isFlannels } from "../../../api/node.ts";
import { isSame } from "../../../api/parse.ts";
import type { Pod } from "../../../api/pod.ts";
import { needsPeers } from "../../../api/policy/match.ts";
import { DIRECTIONS, NETWORK_POLICIES, type Policy, readPolicy } from "../../../api/policy/network-policy.ts";
import type { Fault, Warning } from "../../../api/warning.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { Watch } from "../../../runtime/on-demand.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import { NodeIpam } from "../../ipam/index.ts";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { IPVS_LINK } from "../../kernel/underlay.ts";
import { type Monitor, monitorOf } from "../check.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { IPVS_CHAINS } from "./compile/chains.ts";
import { compile, POLICY_TABLE } from "./compile/compile.ts";
import { type Link, type Modes, type Subject, subjectsOf } from "./compile/subjects.ts";
import { addDropCounter } from "./drops.ts";
import type { Knowledge } from "./flows/describe.ts";
import { FlowLog } from "./flows/index.ts";
import { FlowServer } from "./flows/server.ts";
import { heldBy } from "./held.ts";
import { Links } from "./links.ts";
import { PeerPods } from "./peers.ts";

const RESYNC_MS = 5 * 60_000;
/**
 * How long a new policy waits for the informers to sync, so that it need not briefly deny what it is about to allow.
 */
const LISTING_GRACE_MS = 1000;
const LISTING_POLL_MS = 250;

interface Compiled {
  table: Table;
  warnings: Warning[];
  subjects: Subject[];
  knowledge: Knowledge;
  links: Link[];
  revision: number;
}

export class Enforcer implements FeatureRunner {
  readonly monitors: Monitor[] = [
    monitorOf("PolicyFailing", () => {
      const failure = this.failure ?? (this.#policies?.isFailing ? this.#policies.problem : undefined);
      const remedy = "remove that cause, and the agent recovers by itself";
      return failure ? [{ problem: `NetworkPolicy is out of date on this node: ${failure}`, remedy }] : [];
    }),
    monitorOf("CannotLogFlows", async () => [
      ...(await this.#serveFlows()),
      ...(this.#flows.fault ? [this.#flows.fault] : []),
    ]),
  ];
  /** Whether the kernel has had its rules since the agent started. No block is opened to pods before. */
  #isInForce = false;
  #held: Held | undefined;
  readonly #context: AgentContext;
  readonly #loop: ReconcileLoop;
  readonly #policies: Informer<Policy> | undefined;
  readonly #table = new TableReconciler(POLICY_TABLE);
  /**
   * Rate-limits recompiles for other nodes' pods to a fifth of the time: in a large cluster they never stop changing.
   */
  readonly #limiter = new RateLimiter(4);
  #local: Watch<Pod> | undefined;
  #peers: PeerPods | undefined;
  #links: Links | undefined;
  readonly #flows: FlowLog;
  readonly #flowServer: FlowServer;
  #compiled: Compiled | undefined;
  /** What the kernel was last given. */
  #applied: Compiled | undefined;
  #modes: Modes = { audited: [], recordsAllowed: false };
  /** Counts the changes to policies and to this node's pods. */
  #revision = 0;
  #peersChanged = false;
  /** Whether the table was compiled for a node with IPVS. */
  #hasIpvs = false;
  /** Whether the node was flannel's at the last reconcile. Undefined until its Node has been listed. */
  #wasFlannels: boolean | undefined;
  #unlistedSince: number | undefined;
  #netlink: Netlink | undefined;

  constructor(context: AgentContext) {
    const { settings, store, informers, registry, log } = context;
    this.#context = context;
    this.#loop = new ReconcileLoop("agent_policy", registry, log);
    if (settings.networkPolicy)
      this.#policies = new Informer(store, NETWORK_POLICIES, { read: readPolicy, onChange: this.#onLocalChange, log });
    informers.namespaces.subscribe(this.#loop.wake);
    informers.nodes.subscribe(() => this.#isFlannels !== this.#wasFlannels && this.#loop.wake());
    this.#flows = new FlowLog(context, this.#loop.wake);
    this.#flowServer = new FlowServer(settings, this.#flows);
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
    if (this.#isInForce) return undefined;
    const unlisted = this.#policies?.problem ?? this.#podInformers.find(({ problem }) => problem)?.problem;
    return unlisted ?? "NetworkPolicy is not in force yet";
  }

  async run(signal: AbortSignal): Promise<void> {
    const reconciling = this.#loop.run(() => this.#reconcile(), signal);
    await Promise.all([this.#policies?.run(signal), reconciling, this.#serveFlows()]);
    this.#flowServer.close();
    this.#release();
  }

  poll(): void {
    this.#links?.ipam.poll();
    const hasStoppedRecording = this.#modes.recordsAllowed && !this.#flows.recordsAllowed;
    if (this.#table.needsCheck || this.#peersAreDue || hasStoppedRecording) this.#loop.wake();
    this.#flows.drain();
  }

  applied({ underlay }: NodeState): void {
    if (this.#compiled && this.#hasIpvs !== (underlay.ipvs !== undefined)) this.#onLocalChange();
  }

  leases(): Pick<Leases, "held"> {
    return { held: this.#held };
  }

  get #podInformers(): Informer<unknown>[] {
    return [...(this.#local ? [this.#local.informer] : []), ...(this.#peers?.informers ?? [])];
  }

  /** flannel enforces no policy, and installing podwire beside it changes nothing. */
  get #isFlannels(): boolean {
    const { informers, settings } = this.#context;
    const node = informers.nodes.get(settings.nodeName);
    return node !== undefined && isFlannels(node);
  }

  readonly #onLocalChange = (): void => {
    this.#revision++;
    this.#loop.wake();
  };

  #onPeerChange(): void {
    this.#peersChanged = true;
    if (this.#limiter.isDue) this.#loop.wake();
  }

  get #peersAreDue(): boolean {
    return this.#peersChanged && this.#limiter.isDue;
  }

  async #reconcile(): Promise<number> {
    const { informers, recorder, log, wake } = this.#context;
    // Without the namespaces, one in audit mode would be enforced.
    if (this.#policies && !(this.#policies.synced && informers.namespaces.synced)) return RESYNC_MS;
    if (!informers.nodes.synced) return RESYNC_MS;
    this.#wasFlannels = this.#isFlannels;
    const { audited, recordsAllowed } = this.#updateModes();
    const policies = [...(this.#policies?.values() ?? [])];
    const held = heldBy(policies.filter(({ namespace }) => !audited.includes(namespace)));
    const isWanted = !this.#wasFlannels && (policies.length > 0 || audited.length > 0 || recordsAllowed);
    if (this.#held && !held) wake();
    this.#held = held;

    if (isWanted) await this.#recompile(policies);
    else this.#release();
    const unlisted = this.#podInformers.find(({ synced }) => !synced);
    if (!unlisted) this.#unlistedSince = undefined;
    if (isWanted && !this.#compiled) return LISTING_POLL_MS;
    this.#flows.drain();
    const outcome = await this.#table.converge(this.#compiled?.table);
    this.#tellFlows();
    if (outcome === "repaired") log.warn(`restored the nftables table ${POLICY_TABLE}, which something else changed`);
    for (const { about, reason, message } of this.#compiled?.warnings ?? []) recorder.warn(about, reason, message);
    if (!this.#isInForce) wake();
    this.#isInForce = true;
    if (unlisted?.isFailing) throw new Error(`${unlisted.problem}; policies deny what they cannot match`);
    return unlisted ? LISTING_POLL_MS : RESYNC_MS;
  }

  #updateModes(): Modes {
    if (!this.#policies) return this.#modes;
    const audited = auditedAmong([...this.#context.informers.namespaces.values()]);
    const modes = { audited, recordsAllowed: this.#flows.recordsAllowed };
    if (!isSame(modes, this.#modes)) this.#revision++;
    this.#modes = modes;
    return modes;
  }

  /** Gives the flow log what the kernel now has. A failure there must not count as one of enforcement. */
  #tellFlows(): void {
    const [before, now] = [this.#applied, this.#compiled];
    if (before === now) return;
    this.#applied = now;
    const unrecorded = new Set(before?.subjects.flatMap(({ link, isRecorded }) => (isRecorded ? [] : link.name)));
    try {
      this.#flows.setKnowledge(now?.knowledge);
      this.#flows.addEstablished(
        now?.subjects.filter(({ link, isRecorded }) => isRecorded && (!before || unrecorded.has(link.name))) ?? [],
      );
    } catch (error) {
      this.#context.log.warn(`the flow log may be incomplete: ${messageOf(error)}`);
    }
  }

  #serveFlows(): Promise<Fault[]> {
    const remedy = "check that the state directory is there, and that it can hold a Unix socket";
    return this.#flowServer.listen().then(
      () => [],
      (error) => [{ problem: `podwire flows cannot ask this agent: ${messageOf(error)}`, remedy }],
    );
  }

  /**
   * Whether to wait for informers to sync. At startup an earlier agent's table stays until they have. Later the wait is
   * short: isolation goes ahead and only allowances lag.
   */
  #waitsFor(informers: Informer<unknown>[]): boolean {
    if (informers.every(({ synced }) => synced)) return false;
    this.#unlistedSince ??= performance.now();
    return !this.#isInForce || performance.now() - this.#unlistedSince < LISTING_GRACE_MS;
  }

  async #recompile(policies: Policy[]): Promise<void> {
    const revision = this.#revision;
    this.#local ??= this.#context.informers.localPods.subscribe(this.#onLocalChange);
    const local = this.#local.informer;
    this.#links ??= this.#watchLinks();
    const links = await this.#links.exchange(this.#held);
    const isCurrent = revision === this.#compiled?.revision && links === this.#compiled.links;
    if (this.#waitsFor([local]) || (isCurrent && !this.#peersAreDue)) return;

    this.#peersChanged = false;
    const subjects = subjectsOf(links, [...local.values()], policies, this.#modes);
    // Listing every pod is expensive, so the watch outlasts the pod of this node that called for it.
    if (!policies.some(needsPeers) && this.#modes.audited.length === 0) this.#stopWatchingPeers();
    const peers = subjects.some(hasPeers) ? this.#watchPeers() : undefined;
    if (this.#waitsFor(peers?.informers ?? [])) return;
    const labelsOf = peers?.namespaceLabels() ?? ((): undefined => undefined);
    const { owners, ...compiled } = await this.#limiter.run(() => compile(subjects, peers?.pods() ?? [], labelsOf));
    // Read here, since the first table is written before the node's state is known.
    this.#hasIpvs = withNetlink((netlink) => hasLink(netlink, IPVS_LINK));
    const table = await this.#flows.addTo(this.#hasIpvs ? { ...compiled.table, chains: IPVS_CHAINS } : compiled.table);
    const byAddress = subjects.flatMap((each) => each.link.addresses.map((ip) => [String(ip), each] as const));
    const knowledge = { subjects: new Map(byAddress), owners, labelsOf };
    this.#compiled = { ...compiled, table, subjects, knowledge, links, revision };
  }

  #watchLinks(): Links {
    const { settings, log } = this.#context;
    this.#netlink ??= new Netlink();
    const store = openAddressStore(settings.stateDir, this.#netlink, (message) => log.warn(message));
    return new Links(new NodeIpam(store, this.#loop.wake));
  }

  #watchPeers(): PeerPods {
    this.#peers ??= new PeerPods(this.#context, () => this.#onPeerChange());
    return this.#peers;
  }

  #stopWatchingPeers(): void {
    this.#peers?.close();
    this.#peers = undefined;
  }

  #release(): void {
    this.#local?.close();
    this.#local = undefined;
    this.#stopWatchingPeers();
    this.#links?.ipam.close();
    this.#links = undefined;
    this.#compiled = undefined;
    this.#peersChanged = false;
  }
}

/** An audit needs them too: a peer such as a Job's pod may be gone before anyone asks for its labels. */
function hasPeers({ policies, isAudited }: Subject): boolean {
  return isAudited || DIRECTIONS.some((direction) => policies[direction]?.some(needsPeers));
}
