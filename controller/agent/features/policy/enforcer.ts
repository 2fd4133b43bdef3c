// Reconciles the policy table. It has a loop of its own, so that a cluster's pod events never delay a route.

import { type Leases, POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { hasLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { isFlannels } from "../../../api/node.ts";
import type { Fault } from "../../../api/warning.ts";
import type { Informer } from "../../../runtime/informer.ts";
import { ReconcileLoop } from "../../../runtime/reconcile-loop.ts";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { IPVS_LINK } from "../../kernel/underlay.ts";
import { type Monitor, monitorOf } from "../check.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { IPVS_CHAINS } from "./compile/chains.ts";
import { addDropCounter } from "./drops.ts";
import { knowledgeOf } from "./flows/describe.ts";
import { FlowLog } from "./flows/index.ts";
import { newlyRecorded } from "./flows/recorded.ts";
import { FlowServer } from "./flows/server.ts";
import { type Plan, Planner } from "./planner.ts";
import { type Policies, PolicyWatch } from "./policies.ts";

const RESYNC_MS = 5 * 60_000;
const LISTING_POLL_MS = 250;

export class Enforcer implements FeatureRunner {
  readonly monitors: Monitor[] = [
    monitorOf("PolicyFailing", () => {
      const failure = this.failure ?? this.#watch?.informers.find(({ isFailing }) => isFailing)?.problem;
      const remedy = "remove that cause, and the agent recovers by itself";
      return failure ? [{ problem: `NetworkPolicy is out of date on this node: ${failure}`, remedy }] : [];
    }),
    monitorOf("PoliciesTooLarge", () =>
      Array.from(this.#applied?.excesses ?? [], ([namespace, excess]) => ({
        problem: `the NetworkPolicies of namespace ${namespace} need more than ${excess} here, so they allow nothing`,
        remedy: "simplify them, or spread the namespace's pods over more nodes",
      })),
    ),
    monitorOf("CannotLogFlows", async () => [
      ...(await this.#serveFlows()),
      ...(this.#flows.fault ? [this.#flows.fault] : []),
    ]),
  ];
  /** Whether the kernel has had its rules since the agent started. No block is opened to pods before. */
  #isInForce = false;
  readonly #context: AgentContext;
  readonly #loop: ReconcileLoop;
  readonly #watch: PolicyWatch | undefined;
  readonly #table = new TableReconciler(POLICY_TABLE);
  readonly #flows: FlowLog;
  readonly #flowServer: FlowServer;
  #policies: Policies | undefined;
  #planner: Planner | undefined;
  /** A plan's table, as this host needs it. */
  #wanted: { plan: Plan; table: Table; hasIpvs: boolean } | undefined;
  /** What the kernel was last given. */
  #applied: Plan | undefined;
  /** Whether the node was flannel's at the last reconcile. Undefined until its Node has been listed. */
  #wasFlannels: boolean | undefined;

  constructor(context: AgentContext) {
    const { settings, informers, registry, log } = context;
    this.#context = context;
    this.#loop = new ReconcileLoop("agent_policy", registry, log);
    if (settings.networkPolicy) this.#watch = new PolicyWatch(context, this.#loop.wake);
    informers.nodes.subscribe(() => this.#isFlannels !== this.#wasFlannels && this.#loop.wake());
    this.#flows = new FlowLog(context, this.#loop.wake);
    this.#flowServer = new FlowServer(settings, this.#flows);
    addDropCounter(registry, log, () => this.#wanted !== undefined);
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
    const informers: Informer<unknown>[] = [...(this.#watch?.informers ?? []), ...(this.#planner?.informers ?? [])];
    return informers.find(({ problem }) => problem)?.problem ?? "NetworkPolicy is not in force yet";
  }

  async run(signal: AbortSignal): Promise<void> {
    const reconciling = this.#loop.run(() => this.#reconcile(), signal);
    await Promise.all([this.#watch?.run(signal), reconciling, this.#serveFlows()]);
    this.#flowServer.close();
    this.#planner?.close();
  }

  poll(): void {
    this.#planner?.poll();
    const hasStoppedRecording = this.#policies?.recordsAllowed && !this.#flows.recordsAllowed;
    if (this.#table.needsCheck || hasStoppedRecording) this.#loop.wake();
    this.#flows.drain();
  }

  applied({ underlay }: NodeState): void {
    if (!this.#wanted || this.#wanted.hasIpvs === (underlay.ipvs !== undefined)) return;
    this.#wanted = undefined;
    this.#loop.wake();
  }

  leases(): Pick<Leases, "held"> {
    return { held: this.#policies?.held };
  }

  /** flannel enforces no policy, and installing podwire beside it changes nothing. */
  get #isFlannels(): boolean {
    const { informers, settings } = this.#context;
    const node = informers.nodes.get(settings.nodeName);
    return node !== undefined && isFlannels(node);
  }

  async #reconcile(): Promise<number> {
    const { informers, recorder, log, wake } = this.#context;
    if (this.#watch?.isKnown === false || !informers.nodes.synced) return LISTING_POLL_MS;
    this.#wasFlannels = this.#isFlannels;
    const policies = await this.#watch?.snapshot(this.#flows.recordsAllowed);
    if (this.#policies?.held && !policies?.held) wake();
    this.#policies = policies;

    if (policies?.needsTable && !this.#wasFlannels) {
      this.#planner ??= new Planner(this.#context, this.#loop.wake);
      await this.#planner.update(policies, !this.#isInForce);
      if (!this.#planner.plan) return LISTING_POLL_MS;
    } else {
      this.#planner?.close();
      this.#planner = this.#wanted = undefined;
    }
    const plan = this.#planner?.plan;
    const table = plan && (await this.#tableFor(plan));
    this.#flows.drain();
    const outcome = await this.#table.converge(table);
    this.#tellFlows(plan);
    if (outcome === "repaired") log.warn(`restored the nftables table ${POLICY_TABLE}, which something else changed`);
    for (const { about, reason, message } of plan?.warnings ?? []) recorder.warn(about, reason, message);
    if (!this.#isInForce) wake();
    this.#isInForce = true;
    const unlisted = this.#planner?.informers.filter(({ synced }) => !synced) ?? [];
    const failing = unlisted.find(({ isFailing }) => isFailing);
    if (failing) throw new Error(`${failing.problem}; policies deny what they cannot match`);
    return unlisted.length > 0 ? LISTING_POLL_MS : RESYNC_MS;
  }

  async #tableFor(plan: Plan): Promise<Table> {
    if (this.#wanted?.plan === plan) return this.#wanted.table;
    // Read here, since the first table is written before the node's state is known.
    const hasIpvs = withNetlink((netlink) => hasLink(netlink, IPVS_LINK));
    const table = await this.#flows.addTo({
      ...plan.table,
      chains: { ...plan.table.chains, ...(hasIpvs && IPVS_CHAINS) },
    });
    this.#wanted = { plan, table, hasIpvs };
    return table;
  }

  /** Gives the flow log what the kernel now has. A failure there must not count as one of enforcement. */
  #tellFlows(now: Plan | undefined): void {
    const before = this.#applied;
    if (before === now) return;
    this.#applied = now;
    try {
      this.#flows.setKnowledge(now && knowledgeOf(now));
      this.#flows.addEstablished(newlyRecorded(before?.subjects ?? [], now?.subjects ?? []));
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
}
