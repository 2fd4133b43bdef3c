// One pass of the agent, from the cluster's state to the node's.
import { Netlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import type { Registry } from "prom-client";
import { isServing } from "../api/block.ts";
import { BlockIndex } from "../api/block-index.ts";
import type { Node } from "../api/node.ts";
import type { AgentSettings } from "../config/index.ts";
import type { Logger } from "../runtime/log.ts";
import type { NodeView } from "./features/informers.ts";
import type { Enforcer } from "./features/policy/enforcer.ts";
import { addGauges } from "./gauges.ts";
import { installConflist } from "./install/conflist.ts";
import { installExecutable } from "./install/executable.ts";
import { openAddressStore } from "./ipam/attachment.ts";
import type { Decision } from "./ipam/decide.ts";
import { type ClusterInput, StoreKeeper, type Survey } from "./ipam/index.ts";
import { ipamReport } from "./ipam/usage.ts";
import { missingForPods } from "./kernel/requirements.ts";
import { DatapathKeeper } from "./node-sync.ts";
import { Journal, type Warn } from "./recorder.ts";
import { canServePods, READY, reportOf, type Standing } from "./status.ts";
import { ownRanges, sourcesAt } from "./transport/datapath.ts";
import { Prober } from "./transport/probe/prober.ts";
import { pathProblems, summarisePaths } from "./transport/probe/report.ts";

const REST_MS = 30_000;
const RETRY_REFUSED_MS = 2000;

export interface Services {
  settings: AgentSettings;
  view: NodeView;
  policy: Pick<Enforcer, "isInForce" | "held">;
  /** Whether the store is Kubernetes. */
  onKubernetes: boolean;
  registry: Registry;
  log: Logger;
  warn: Warn;
  wake(): void;
}

export class Agent {
  standing: Standing = {};
  /** Whether pods have been served since the agent started. */
  serving = false;
  readonly #services: Services;
  readonly #blockIndex = new BlockIndex();
  readonly #store: StoreKeeper;
  readonly #datapath: DatapathKeeper;
  readonly #prober: Prober;
  readonly #journal: Journal;
  /** Kept while the Node is deleted, since its pods still run. */
  #node: Node | undefined;
  #survey: Survey | undefined;
  #decision: Decision | undefined;
  #kernelSuffices = false;

  constructor(services: Services) {
    const { settings, registry, log, warn, wake } = services;
    const netlink = new Netlink();
    const store = openAddressStore(settings.stateDir, netlink, (message) => log.warn(message));
    this.#services = services;
    this.#store = new StoreKeeper(store, wake);
    this.#journal = new Journal(registry, log, warn);
    this.#prober = new Prober(settings, netlink, {
      changed: wake,
      moved: (adjacency, to) => this.#journal.moved(adjacency, to),
      failed: (message) => warn("CannotProbe", message),
    });
    this.#datapath = new DatapathKeeper(settings, netlink, store.directory, this.#prober.choose);
    addGauges(registry, () => ({ datapath: this.#datapath.current, decision: this.#decision }));
  }

  get nodeCount(): number {
    return this.#blockIndex.byNode.size;
  }

  get ipam(): object {
    return ipamReport(
      this.#services.settings.nodeName,
      this.#decision?.holdings ?? [],
      this.#survey?.attachments ?? [],
    );
  }

  /** Wakes the agent if the node has changed under it. */
  poll(): void {
    this.#store.poll();
    if (this.#datapath.current && (this.#datapath.isInDoubt || this.#datapath.firewallIsInDoubt)) this.#services.wake();
  }

  /** Gives the milliseconds until it should run again. A step that fails stops only those that depend on it. */
  async pass(): Promise<number> {
    const { settings, view } = this.#services;
    const failures: string[] = [];
    const step = (work: () => Promise<void>): Promise<unknown> =>
      work().catch((error) => failures.push(messageOf(error)));

    // Until the cluster has been listed the kernel is left alone: what is there may be all that carries traffic.
    const cluster = view.synced ? this.#cluster() : undefined;
    if (cluster) await step(() => this.#converge(cluster, step));
    await step(() => installExecutable(settings.cniBinDir));
    if (cluster && this.#datapath.current && (this.serving || failures.length === 0))
      await step(() => this.#serve(cluster));

    const [failure] = failures;
    if (failure === undefined)
      return Math.min(REST_MS, this.#store.hasSuspects ? 1000 : Math.max(settings.blockGrace / 2, 500));
    this.#datapath.doubt(0);
    if (cluster) this.#explain(failure, cluster);
    throw new Error(failures.join("; "));
  }

  close(): void {
    this.#store.close();
    this.#datapath.close();
    this.#prober.close();
  }

  #cluster(): ClusterInput | undefined {
    const { settings, view, onKubernetes } = this.#services;
    this.#node = view.nodes.get(settings.nodeName) ?? this.#node;
    if (!this.#node && onKubernetes) {
      throw new Error(`there is no Node ${settings.nodeName}; nodeName must be the name that kubectl get nodes shows`);
    }
    this.#blockIndex.update(view.blocks.values());
    const [pools, namespaces] = [[...view.pools.values()], [...view.namespaces.values()]];
    const blockIndex = this.#blockIndex;
    return (
      this.#node && { node: this.#node, pools, blockIndex, namespaces, everyNamespaceExists: onKubernetes, settings }
    );
  }

  async #converge(cluster: ClusterInput, step: (work: () => Promise<void>) => Promise<unknown>): Promise<void> {
    const { node, pools, blockIndex } = cluster;
    // Should the store fail, as when its lock's holder is frozen, routes and rules are kept for the pods last seen.
    const readBack = this.#datapath.isInDoubt;
    await step(() => this.#look(cluster, readBack));
    if (!this.#survey) return;
    const { attachments, lost } = this.#survey;
    const ranges = ownRanges(blockIndex, node.name, lost, pools);
    await step(async () => {
      const attempts = await this.#datapath.route({ ...cluster, ranges, attachments }, readBack);
      this.#journal.routed(attempts, readBack, this.#datapath.current?.peers ?? []);
      const tunnel = attempts.find(({ kind, state, failure }) => kind === "link" && state === "missing" && failure);
      if (tunnel) throw new Error(`${tunnel.failure}; the kernel needs VXLAN, and vxlanPort must be free`);
      if (attempts.some(({ failure }) => failure)) this.#datapath.doubt(RETRY_REFUSED_MS);
    });
    this.#journal.filtered(await this.#datapath.filter(attachments));
    if (this.#datapath.current) this.#prober.follow(this.#datapath.current, this.#datapath.indexOf);
  }

  async #look(cluster: ClusterInput, thorough: boolean): Promise<void> {
    // A new pod's hostPorts come first: its veth causes a read-back, which takes long on a full node.
    const pods = this.serving && this.#store.hasChanged ? await this.#store.list() : undefined;
    if (pods && this.#datapath.lacksPortsOf(pods)) {
      // A failure comes again, and is reported, at the end of the pass.
      this.#journal.filtered(await this.#datapath.filter(pods).catch(() => "nothing" as const));
    }
    this.#survey = await this.#store.survey(cluster, thorough);
    this.#journal.surveyed(this.#survey);
  }

  /** Opens blocks to pods, now that the kernel is ready for them. */
  async #serve(cluster: ClusterInput): Promise<void> {
    const { settings, log, policy } = this.#services;
    const localNode = this.#datapath.current?.localNode;
    if (!localNode) return;
    if (!this.#kernelSuffices) await this.#requireKernel();
    if (!policy.isInForce) return;
    const decision = await this.#store.settle(cluster, { held: policy.held, sources: sourcesAt(localNode) });
    this.#decision = decision;
    const { pairs, failure } = this.#prober;
    const problems = pathProblems(pairs, localNode.mode === "auto" ? failure : undefined, settings.vxlanPort);
    for (const { reason, message } of problems) this.#services.warn(reason, message);
    this.standing = {
      report: reportOf(localNode, decision, { probes: !failure, paths: summarisePaths(pairs), problems }),
    };
    // A first pod waits for the paths, since one that moved under its connections could reset them.
    const isDecided = pairs.every(({ state }) => state.path);
    if (!(canServePods(decision) && isDecided) && !this.serving) return;
    installConflist(settings.cniConfDir, settings.stateDir, localNode.podMtu);
    if (canServePods(decision)) this.standing.condition = READY;
    if (!this.serving) log.info(`serving pods from ${decision.report.blocks.map(({ cidr }) => cidr).join(", ")}`);
    this.serving = true;
  }

  async #requireKernel(): Promise<void> {
    const missing = await missingForPods(this.#services.settings);
    if (missing.length > 0) throw new Error(missing.map(({ problem, remedy }) => `${problem}; ${remedy}`).join("; "));
    this.#kernelSuffices = true;
  }

  /** A node that was never served says why. While it has no block, the controller has the better reason. */
  #explain(message: string, { node, blockIndex }: ClusterInput): void {
    this.#services.warn("AgentFailing", message);
    if (this.serving || node.condition?.unavailable === false || !blockIndex.byNode.get(node.name)?.some(isServing))
      return;
    this.standing = { ...this.standing, condition: { unavailable: true, reason: "AgentFailing", message } };
  }
}
