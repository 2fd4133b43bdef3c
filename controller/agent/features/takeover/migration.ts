// Takes a node one phase at a time to where its annotation asks, and does the upkeep of the phase that it is in.

import type { AddressStore } from "@podwire/cni";
import type { Address } from "@podwire/shared/ip";
import { hasLink } from "@podwire/shared/netlink/link";
import { Netlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import type { Node } from "../../../api/node.ts";
import { MAX_BLOCKERS, type Phase, standsBy, type Takeover } from "../../../api/takeover.ts";
import type { Fault } from "../../../api/warning.ts";
import { attachmentsIn, openAddressStore } from "../../ipam/attachment.ts";
import type { ClusterInput } from "../../ipam/input.ts";
import { applySettings } from "../../kernel/apply.ts";
import { TableReconciler } from "../../kernel/nftables/index.ts";
import { udpPing } from "../../kernel/udp-ping.ts";
import { readUnderlay } from "../../kernel/underlay.ts";
import { localNodeOf } from "../../transport/local-node.ts";
import { someOf } from "../check.ts";
import type { AgentContext, NodeState } from "../index.ts";
import { addressesOf, isAdopted, noProxyOn } from "./adopted.ts";
import { subnetsOf, whyNotFinish } from "./blockers.ts";
import { adoptPods, claimRoutes, replaceConflist } from "./convert.ts";
import { stepFrom } from "./decide.ts";
import { dropUnusedAddresses, finish, sweepEnded, tighten } from "./finish.ts";
import { hasMasquerade, removeMasquerade } from "./flannel-rules.ts";
import { FlanneldWatch } from "./flanneld.ts";
import { handBack } from "./hand-back.ts";
import { pinMasqueraded, SNAT_TABLE, snatTable } from "./masquerade.ts";
import { loosen } from "./pod-links.ts";
import { Readiness } from "./readiness.ts";
import { DEFAULT_NETWORK, type TakeoverRecord, writeRecord } from "./record.ts";
import { reserve } from "./sandboxes.ts";
import type { StepContext } from "./step.ts";
import { BRIDGE, findConfig, listPorts, readLayout } from "./survey.ts";

/** How soon to look again at what is waited for. */
const RETRY_MS = 1000;
/** The same for the address that old connections use, since that reads all of conntrack. */
const DRAIN_MS = 60_000;
/** How long a node may be held up before that is a problem. flanneld takes a moment to stop. */
const BLOCKED_MS = 10_000;
/** flanneld restores its rules every five seconds, so after this long without them it has stopped. */
const FLANNELD_QUIET_MS = 20_000;
const PING_BYTES = 72;

const NOT_REACHED: Fault = {
  problem: "flannel has not annotated this Node",
  remedy: "wait for flanneld to start on it; where none will, convert it with --flanneld-stopped",
};

const FLANNELD_IS_BACK: Fault = {
  problem: "flanneld runs on this converted node, and keeps writing its rules",
  remedy: "stop it; where it is a DaemonSet, podwire migrate flannel --node does, unless its manifest is applied again",
};

export class Migration {
  /** What the node reports. */
  status: Takeover | undefined;
  readonly #context: AgentContext;
  readonly #netlink = new Netlink();
  readonly #store: AddressStore;
  readonly #adopted: TableReconciler;
  readonly #snat = new TableReconciler(SNAT_TABLE);
  readonly #readiness = new Readiness();
  /** Absent in the phase Standby, in which nothing is written. */
  #record: TakeoverRecord | undefined;
  #flanneld: FlanneldWatch | undefined;
  /** The pods that answered before the node was converted, and have not since. */
  #silent: Address[] = [];
  /** Whether flannel's masquerade has been removed, so that only a flanneld can have brought it back. */
  #hasTidied = false;
  #flanneldSeenAt = Number.NEGATIVE_INFINITY;
  #upkeepFaults: Fault[] = [];
  #dueAt = Number.POSITIVE_INFINITY;
  #drainAt = 0;
  #blockedSince: number | undefined;

  constructor(context: AgentContext, adopted: TableReconciler, record: TakeoverRecord | undefined) {
    this.#context = context;
    this.#adopted = adopted;
    this.#record = record;
    this.#store = openAddressStore(context.settings.stateDir, this.#netlink, (message) => context.log.warn(message));
  }

  get hasRecord(): boolean {
    return this.#record !== undefined;
  }

  get isDue(): boolean {
    return performance.now() >= this.#dueAt || this.#snat.needsCheck;
  }

  /** It rejects while the node is between flannel's bridge and podwire's veths, which the agent must not touch. */
  async advance(node: Node, cluster: ClusterInput): Promise<void> {
    this.#dueAt = Number.POSITIVE_INFINITY;
    const context = this.#stepContext(node, cluster);
    if (!context) return this.#publish(undefined, node, [NOT_REACHED]);
    const { phase, next } = context.record;
    const step = stepFrom(phase, next, node.takeover);
    const blockers = next ? [] : await this.#blockersOf(step, context, node);
    if (step && blockers.length === 0 && (next || this.#isApplied(phase))) await this.#take(step, context);
    else if (step) this.#dueAt = performance.now() + RETRY_MS;

    this.#upkeepFaults = await this.#keepUp(context, node).catch((error) => {
      this.#dueAt = performance.now() + RETRY_MS;
      return [{ problem: messageOf(error), remedy: "remove that cause, and the agent goes on by itself" }];
    });
    this.#publish(context.record, node, context.record.phase === phase ? blockers : []);
  }

  /** A path's move shows only once the kernel has it. */
  applied(state: NodeState): void {
    if (this.#record?.phase === "Switched") this.#publish(this.#record, state.node, whyNotFinish(state));
  }

  close(): void {
    this.#flanneld?.close();
    this.#context.report(["TakeoverBlocked"], []);
  }

  /** Undefined on a new node, of which flannel has said nothing yet. */
  #stepContext(node: Node, { pools, blockIndex }: ClusterInput): StepContext | undefined {
    const { settings, log } = this.#context;
    const netlink = this.#netlink;
    const blocks = blockIndex.routedTo(node.name);
    const localNode = localNodeOf({ settings, node, pools, blocks, ...readUnderlay(netlink, node, settings) });
    let record = this.#record;
    // While flanneld has the node, it may change any of this.
    if (node.flannel && (!record || (standsBy(record.phase) && !record.next))) {
      const flannel = readLayout(netlink, node.flannel, localNode, blockIndex);
      const { network = DEFAULT_NETWORK, name, text = "" } = findConfig(settings.cniConfDir) ?? {};
      const conflist = name ? { name, text } : undefined;
      record = {
        version: 1,
        phase: record?.phase ?? "Standby",
        flannel,
        subnets: subnetsOf(node, flannel),
        network,
        conflist,
      };
    }
    const done = (step: string): void => log.info(`takeover: ${step}`);
    return record && { settings, netlink, store: this.#store, localNode, blockIndex, record, done };
  }

  async #blockersOf(step: Phase | undefined, context: StepContext, node: Node): Promise<Fault[]> {
    const isStandby = standsBy(context.record.phase);
    if (isStandby && step) this.#flanneld ??= new FlanneldWatch(this.#context);
    else {
      this.#flanneld?.close();
      this.#flanneld = undefined;
    }
    const problem = this.#flanneld?.problem;
    const running = problem ? [{ problem, remedy: "stop it, or run podwire migrate flannel, which does" }] : [];
    if (isStandby) return [...(await this.#readiness.blockers(context, node)), ...running];
    // A Node that was made anew has lost the request too, and there may be no flanneld to come back.
    if (step === "HandedBack" && !node.flannel) return [NOT_REACHED];
    const state = this.#context.state();
    return step === "Finished" && state ? whyNotFinish(state) : [];
  }

  /** Whether the agent has brought the kernel to a phase, as the steps out of it assume. */
  #isApplied(phase: Phase): boolean {
    return this.#context.state()?.datapath.localNode.takeover === phase;
  }

  async #take(step: Phase, context: StepContext): Promise<void> {
    const { settings, localNode, record, done } = context;
    if (step === "Finished") {
      this.#save(context, { next: step });
      await finish(context);
    } else if (step === "Switched") {
      // A peer may send directly while this node still answers through flannel's tunnel.
      const links = new Set(localNode.uplinks.map(({ link }) => link));
      const loosened = [...links].flatMap((link) => {
        const was = loosen(settings.sysctlDir, link);
        return was === undefined ? [] : { link, was };
      });
      this.#save(context, { loosened: [...(record.loosened ?? []), ...loosened] });
      await pinMasqueraded(context, this.#snat);
    } else if (step === "HandedBack") {
      this.#save(context, { next: step });
      await pinMasqueraded(context, this.#snat);
      await handBack(context, this.#adopted);
      tighten(context);
    } else if (record.phase !== "Switched") await this.#convert(context);
    this.#save(context, { phase: step, next: undefined });
    this.#dueAt = 0;
    done(`the node's phase is ${step}`);
  }

  async #convert(context: StepContext): Promise<void> {
    const pods = listPorts(this.#netlink, context.record.subnets).flatMap(({ addresses }) => addresses);
    const silent = await silentAmong(pods);
    this.#silent = pods.filter((address) => !silent.includes(address));
    this.#hasTidied = false;
    this.#save(context, { next: "Converted" });
    await this.#store.transaction((transaction) => transaction.closeLeases());
    replaceConflist(context);
    await pinMasqueraded(context, this.#snat);
    await adoptPods(context, this.#adopted);
    claimRoutes(context);
  }

  /** Gives what is wrong. */
  async #keepUp(context: StepContext, node: Node): Promise<Fault[]> {
    const { settings, netlink, record, done } = context;
    const { phase } = record;
    const isInBetween = phase === "Converted" || phase === "Switched";
    await this.#snat.converge(isInBetween ? snatTable(context) : undefined);
    if (phase === "Standby") return [];
    if (phase === "Finished") {
      // The request stays until the command has seen that every node is done.
      if (node.takeover || performance.now() < this.#drainAt) return [];
      this.#drainAt = performance.now() + DRAIN_MS;
      if (dropUnusedAddresses(context)) this.#drop();
      return [];
    }

    if (isInBetween) {
      // An ADD that the runtime had begun, or a flanneld that has come back, can undo a step.
      if (findConfig(settings.cniConfDir)) replaceConflist(context);
      // Upkeep comes round again, and must not hold up the routes meanwhile.
      if (hasLink(netlink, BRIDGE)) await adoptPods(context, this.#adopted, 0);
      claimRoutes(context);
      await sweepEnded(context);
    }
    const attachments = attachmentsIn(settings.stateDir);
    await reserve({ ...settings, ...record }, addressesOf(attachments.filter((each) => !isAdopted(each))));
    // podwire's masquerade serves flannel's pods too, until flanneld has written its own again.
    if (phase === "HandedBack" && attachments.length === 0 && hasMasquerade()) {
      applySettings(netlink, settings.sysctlDir, { proxies: [noProxyOn(BRIDGE)] });
      this.#drop();
      record.phase = "Standby";
      done("no pod of podwire's is left");
    }
    return isInBetween ? this.#verify(context, addressesOf(attachments)) : [];
  }

  async #verify({ record, done }: StepContext, live: Address[]): Promise<Fault[]> {
    // Only now does podwire's table have the masquerade that replaces flannel's.
    if (this.#isApplied(record.phase)) {
      const hadRules = await removeMasquerade();
      if (hadRules && !this.#hasTidied) done("removed flannel's masquerade");
      else if (hadRules) this.#flanneldSeenAt = performance.now();
      this.#hasTidied = true;
    }
    this.#silent = await silentAmong(this.#silent.filter((address) => live.some((each) => each.equals(address))));
    const problem = `pods that answered the node before it was converted do not now: ${someOf(this.#silent)}`;
    const faults = [
      ...(this.#silent.length > 0 ? [{ problem, remedy: "see podwire doctor, or hand the node back" }] : []),
      ...(performance.now() - this.#flanneldSeenAt < FLANNELD_QUIET_MS ? [FLANNELD_IS_BACK] : []),
    ];
    if (faults.length > 0) this.#dueAt = performance.now() + 5 * RETRY_MS;
    return faults;
  }

  #publish(record: TakeoverRecord | undefined, node: Node, others: Fault[]): void {
    const { phase = "Standby", flannel } = record ?? {};
    const blockers = [...this.#upkeepFaults, ...others].slice(0, MAX_BLOCKERS);
    const hasEnded = phase === "Finished" && !this.#record;
    this.status = hasEnded ? undefined : { phase, flannel, blockers: blockers.length > 0 ? blockers : undefined };
    // A node that nobody has asked to move is not failing.
    const failing = stepFrom(phase, undefined, node.takeover) ? blockers : this.#upkeepFaults;
    this.#blockedSince = failing.length > 0 ? (this.#blockedSince ?? performance.now()) : undefined;
    const lasting = performance.now() - (this.#blockedSince ?? 0) > BLOCKED_MS ? failing : [];
    this.#context.report(
      ["TakeoverBlocked"],
      lasting.map((fault) => ({ reason: "TakeoverBlocked", ...fault })),
    );
  }

  #save(context: StepContext, changes: Partial<TakeoverRecord>): void {
    const record = { ...context.record, ...changes };
    writeRecord(context.settings.stateDir, record);
    this.#record = Object.assign(context.record, changes);
  }

  #drop(): void {
    writeRecord(this.#context.settings.stateDir, undefined);
    this.#record = undefined;
  }
}

async function silentAmong(pods: Address[]): Promise<Address[]> {
  const answers = await Promise.all(pods.map((to) => udpPing({ to })(PING_BYTES)));
  return pods.filter((_, index) => !answers[index]);
}
