// One reconcile of the default network: scan the node's pods, program the kernel, then open blocks to the plugin.

import { Netlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { type Block, isServing } from "../api/block.ts";
import { BlockIndex } from "../api/block-index.ts";
import type { Node } from "../api/node.ts";
import { nodeAddress } from "../api/peer.ts";
import type { Pool } from "../api/pool.ts";
import { standsBy, type Takeover } from "../api/takeover.ts";
import { VERSION } from "../api/version.ts";
import { describeFault } from "../api/warning.ts";
import type { Selection } from "../runtime/selection.ts";
import type { AgentContext, FeatureRunner, NodeState } from "./features/index.ts";
import { selectDefaultNetwork } from "./features/informers.ts";
import { addGauges } from "./gauges.ts";
import { installConflist } from "./install/conflist.ts";
import { installExecutable } from "./install/executable.ts";
import { type Attachment, openAddressStore } from "./ipam/attachment.ts";
import type { Decision } from "./ipam/decide.ts";
import { NodeIpam, type Scan } from "./ipam/index.ts";
import { type ClusterInput, inDefaultNetwork } from "./ipam/input.ts";
import { ipamReport } from "./ipam/usage.ts";
import { missingFromKernel } from "./node-plan.ts";
import { NodeSync } from "./node-sync.ts";
import { NodeRecorder } from "./recorder.ts";
import { canServePods, NETWORK_AVAILABLE, type NodeStatus } from "./status.ts";
import { ownRanges } from "./transport/datapath.ts";
import { probeReport, startProber } from "./transport/probe/index.ts";
import type { Prober } from "./transport/probe/prober.ts";
import { PROBER_REASONS } from "./transport/probe/report.ts";

const RESYNC_MS = 30_000;
const RETRY_REFUSED_MS = 2000;
const RESCAN_SUSPECTS_MS = 1000;

/** Runs a step, and notes its failure. */
type Step = (work: () => Promise<void>) => Promise<unknown>;

export class NodeReconciler {
  status: NodeStatus = {};
  /** Whether pods have been served since the agent started. */
  hasServed = false;
  readonly #context: AgentContext;
  readonly #runners: FeatureRunner[];
  readonly #pools: Selection<Pool>;
  readonly #blocks: Selection<Block>;
  readonly #blockIndex = new BlockIndex();
  readonly #ipam: NodeIpam;
  readonly #sync: NodeSync;
  readonly #prober: Prober;
  readonly #recorder: NodeRecorder;
  /** The last Node seen. It is kept if the Node is deleted, since its pods still run. */
  #node: Node | undefined;
  #scan: Scan | undefined;
  #decision: Decision | undefined;
  #kernelSuffices = false;

  constructor(context: AgentContext, runners: FeatureRunner[]) {
    const { settings, informers, registry, log, wake } = context;
    const netlink = new Netlink();
    const store = openAddressStore(settings.stateDir, netlink, (message) => log.warn(message));
    this.#context = context;
    this.#runners = runners;
    this.#pools = selectDefaultNetwork(informers.pools, wake);
    this.#blocks = selectDefaultNetwork(informers.blocks, wake);
    informers.nodes.subscribe(wake);
    informers.namespaces.subscribe(wake);
    this.#ipam = new NodeIpam(store, wake);
    this.#recorder = new NodeRecorder(context);
    this.#prober = startProber(settings, netlink, context);
    this.#sync = new NodeSync(settings, netlink, store.directory, this.#prober.choose);
    addGauges(registry, () => ({ datapath: this.#sync.state?.datapath, decision: this.#decision }));
  }

  get state(): NodeState | undefined {
    return this.#sync.state;
  }

  /** Whether it has served pods, or has only to stand by. */
  get isReady(): boolean {
    return this.hasServed || standsBy(this.status.report?.takeover?.phase);
  }

  get nodeCount(): number {
    return this.#blockIndex.byNode.size;
  }

  /** What `/v1/ipam` answers. */
  get usage(): object {
    return ipamReport(
      this.#context.settings.nodeName,
      this.#decision?.leasedBlocks ?? [],
      this.#scan?.attachments ?? [],
    );
  }

  /** Asks for a reconcile if the address store has changed, or the kernel may have drifted. */
  poll(): void {
    const { state, kernel } = this.#sync;
    this.#ipam.poll();
    if (state && (kernel.isDirty || kernel.table.needsCheck)) this.#context.wake();
  }

  /**
   * Reconciles once, and returns the requeue delay in milliseconds. A step that fails stops only those that depend on
   * it.
   */
  async reconcile(): Promise<number> {
    const { settings, informers } = this.#context;
    const failures: unknown[] = [];
    const step: Step = (work) => work().catch((error) => failures.push(error));

    // Until the informers have synced the kernel is left alone: what is there may be all that carries traffic.
    const node = informers.synced ? this.#ownNode() : undefined;
    const cluster = node && this.#clusterFor(node);
    let isPrepared = false;
    if (node && cluster) {
      await step(async () => {
        for (const runner of this.#runners) await runner.prepare?.(node, cluster, this.#takeover);
        isPrepared = true;
        await this.#programKernel(node, cluster, step);
      });
    }
    const isProgrammed = failures.length === 0;
    await step(() => installExecutable(settings.cniBinDir));
    const { state } = this.#sync;
    const mayServe = isPrepared && (this.hasServed || failures.length === 0);
    if (cluster && state && mayServe) await step(() => this.#serve(cluster, state, isProgrammed));

    if (failures.length === 0) {
      return Math.min(RESYNC_MS, this.#ipam.hasSuspects ? RESCAN_SUSPECTS_MS : Math.max(settings.blockGrace / 2, 500));
    }
    this.#sync.kernel.markDirty(0);
    if (node) this.#reportFailure(node, messageOf(failures[0]));
    throw new AggregateError(failures, failures.map(messageOf).join("; "));
  }

  close(): void {
    this.#ipam.close();
    this.#sync.kernel.close();
    this.#prober.close();
  }

  get #takeover(): Takeover | undefined {
    return this.#runners.find(({ takeover }) => takeover)?.takeover;
  }

  #ownNode(): Node | undefined {
    const { settings, informers, store } = this.#context;
    this.#node = informers.nodes.get(settings.nodeName) ?? this.#node;
    if (this.#node || !store.registersNodes) return this.#node;
    throw new Error(`there is no Node ${settings.nodeName}; nodeName must be the name that kubectl get nodes shows`);
  }

  #clusterFor(node: Node): ClusterInput {
    const { settings, informers, store } = this.#context;
    this.#blockIndex.update(this.#blocks.values);
    return {
      holder: inDefaultNetwork(node),
      pools: this.#pools.values,
      blockIndex: this.#blockIndex,
      namespaces: [...informers.namespaces.values()],
      everyNamespaceExists: store.registersNodes,
      settings,
    };
  }

  async #programKernel(node: Node, cluster: ClusterInput, step: Step): Promise<void> {
    const { pools, blockIndex } = cluster;
    const { kernel } = this.#sync;
    const { isDirty } = kernel;
    // Should the store fail, as when its lock's holder is frozen, routes and rules are kept for the pods last seen.
    await step(() => this.#scanPods(cluster, isDirty));
    if (!this.#scan) return;
    const { attachments, lost } = this.#scan;
    const ranges = ownRanges(blockIndex, node.name, lost, pools);
    await step(async () => {
      const encryption = this.#runners.find((runner) => runner.encryption)?.encryption;
      const inputs = { node, pools, blockIndex, ranges, attachments, takeover: this.#takeover, encryption };
      const attempts = await this.#sync.applyRoutes(inputs, isDirty);
      this.#recorder.routed(attempts, isDirty, this.#sync.state?.datapath.peers ?? []);
      const vital = attempts.find(({ error, advice }) => error && advice);
      if (vital) throw new Error(`${messageOf(vital.error)}; ${vital.advice}`, { cause: vital.error });
      if (attempts.some(({ error }) => error)) kernel.markDirty(RETRY_REFUSED_MS);
    });
    await this.#applyTable(attachments);
    if (this.#sync.state) this.#prober.setDatapath(this.#sync.state.datapath, kernel.indexOf);
  }

  async #scanPods(cluster: ClusterInput, isDirty: boolean): Promise<void> {
    // A new pod's rules, such as its hostPorts, come first: its veth causes a resync, which takes long on a full node.
    if (this.hasServed && this.#ipam.hasChanged) {
      const attachments = await this.#ipam.locked((listed) => listed);
      // A failure comes again, and is reported, at the end of the reconcile.
      await this.#applyTable(attachments).catch(() => {});
    }
    // Fencing cuts off the pods whose addresses the cluster has given to another node.
    this.#scan = await this.#ipam.scan(
      cluster,
      { recovers: () => isDirty, collects: isDirty, fences: true },
      (scan) => scan,
    );
    this.#recorder.scanned(this.#scan);
  }

  async #applyTable(attachments: Attachment[]): Promise<void> {
    const outcome = await this.#sync.applyTable(attachments);
    this.#recorder.wroteTable(outcome);
    const { state } = this.#sync;
    const isTableNew = outcome === "written" || outcome === "repaired";
    if (state) for (const runner of this.#runners) runner.applied?.(state, isTableNew);
  }

  /** Opens blocks to pods, now that the kernel is ready for them. */
  async #serve(cluster: ClusterInput, state: NodeState, isProgrammed: boolean): Promise<void> {
    const { settings, log, report } = this.#context;
    const { localNode } = state.datapath;
    await this.#requireKernel();
    if (this.#runners.some(({ awaited }) => awaited)) return;
    const ofFeatures = Object.assign({}, ...this.#runners.map((runner) => runner.leases?.(state)));
    const takeover = this.#takeover;
    const isStandby = standsBy(takeover?.phase);
    const decision = await this.#ipam.commit(cluster, ofFeatures, !isStandby);
    this.#decision = decision;
    const held = isStandby ? undefined : decision.ledger.held.map(({ cidr }) => cidr);
    for (const runner of this.#runners) await runner.leased?.(state, held, isProgrammed);
    const { problems, ...probes } = probeReport(this.#prober, localNode, settings);
    report(PROBER_REASONS, problems);
    const addresses = localNode.uplinks.map(nodeAddress);
    const about = { release: VERSION, addresses, mode: localNode.mode, networkPolicy: settings.networkPolicy };
    const abilities = isStandby ? { networkPolicy: false } : probes;
    const reported = Object.assign({}, ...this.#runners.map((runner) => runner.reported?.()));
    this.status = { report: { version: 1, ...about, ...abilities, ...reported, takeover, ...decision.report } };
    if (isStandby) return;
    const fault = localNode.encryption?.fault;
    if (fault) {
      this.status.condition = { unavailable: true, reason: "CannotEncrypt", message: describeFault(fault) };
      return;
    }

    // A first pod waits for the paths, since one that moved under its connections could reset them.
    const isDecided = this.#prober.pairs.every((pair) => pair.state.path);
    if (!(canServePods(decision) && isDecided) && !this.hasServed) return;
    installConflist(settings.cniConfDir, settings.stateDir, localNode.podMtu);
    if (canServePods(decision)) this.status.condition = NETWORK_AVAILABLE;
    if (!this.hasServed) log.info(`serving pods from ${decision.report.blocks.map(({ cidr }) => cidr).join(", ")}`);
    this.hasServed = true;
  }

  async #requireKernel(): Promise<void> {
    const missing = this.#kernelSuffices ? [] : await missingFromKernel(this.#context.settings);
    if (missing.length > 0) throw new Error(missing.map(describeFault).join("; "));
    this.#kernelSuffices = true;
  }

  /**
   * Sets NetworkUnavailable on a node that has never served pods. While the node has no block, the
   * controller has the better reason.
   */
  #reportFailure(node: Node, message: string): void {
    const hasBlock = this.#blockIndex.byNode.get(node.name)?.some(isServing);
    if (this.hasServed || node.condition?.unavailable === false || !hasBlock) return;
    this.status = { ...this.status, condition: { unavailable: true, reason: "AgentFailing", message } };
  }
}
