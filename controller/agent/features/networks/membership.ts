// The node's membership of one Network: its attachments and its leases, both kept under that Network's lock.

import { dirname } from "node:path";
import { type AddressStore, type Entries, MARKER_MS } from "@podwire/cni";
import { isPodLink } from "@podwire/shared/contracts/marks";
import type { Link } from "@podwire/shared/netlink/link";
import { LockTimeout } from "@podwire/shared/system/lock";
import { BlockIndex } from "../../../api/block-index.ts";
import { type LeaseReport, leaseReportFor } from "../../../api/membership.ts";
import { subnetsOf } from "../../../api/network.ts";
import { poolName } from "../../../api/network-number.ts";
import { blockOfEnd } from "../../../api/network-pool.ts";
import { type NetworkReport, networkReportsOf } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { NodeIpam, type Scan } from "../../ipam/index.ts";
import type { ClusterInput } from "../../ipam/input.ts";
import type { Member, Segment } from "./segment.ts";

/** The ends of a wire, and so the most waiting attachments that can get one. */
const ENDS = 2;
/** How long to wait for a store's lock before skipping it, so that a frozen holder blocks no other Network. */
const LOCK_TIMEOUT_MS = 250;
/** How long a store may stay locked before that is reported. */
const FROZEN_MS = 5000;

export interface Presence {
  members: Member[];
  /** Attachments whose addresses have gone to another, or are of an earlier Network of this name. */
  evicted: string[];
  waiting: string[];
  /** Whether the node is a member, and so needs the Network's devices. */
  active: boolean;
}

export class Membership {
  readonly ipam: NodeIpam;
  readonly #settings: AgentSettings;
  readonly #blockIndex = new BlockIndex();
  /** When an attachment was last seen. A node keeps its blocks for a while after, for the next. */
  #usedAt: number | undefined;
  #lockedSince: number | undefined;

  constructor(store: AddressStore, settings: AgentSettings, onChange: () => void) {
    // No leak is reported for a Network, so an address whose veth is gone is freed at once.
    this.ipam = new NodeIpam(store, onChange, { leakGraceMs: 0, lockTimeoutMs: LOCK_TIMEOUT_MS });
    this.#settings = settings;
  }

  /** Whether the last try found the store locked. */
  get isLocked(): boolean {
    return this.#lockedSince !== undefined;
  }

  async scan(segment: Segment, node: Node, links: Link[]): Promise<Presence> {
    this.#blockIndex.update(segment.blocks);
    const cluster = this.#clusterFor(segment, node, false);
    const recovers = ({ allocations }: Entries): boolean =>
      links.some(({ name, group }) => group === segment.number && isPodLink(name) && !allocations.has(name));
    const presence = await this.unlessLocked(
      this.ipam.scan(cluster, { recovers, collects: true, fences: false }, (scan, transaction) => {
        const { members, evicted } = membersIn(scan, segment, node);
        const waiting = waitingIn(transaction.entries);
        const active = this.#isActive(segment, node, { members, waiting });
        // Close an unused Network to the plugin. Under the lock that found the node unused, so that no pod is wired to
        // devices that are about to go.
        const leases = active ? undefined : transaction.readLeases();
        if (leases?.pools.length) transaction.writeLeases({ ...leases, pools: [] });
        return { members, evicted, waiting, active };
      }),
    );
    // The lock's holder may be wiring a pod, so the devices stay.
    return presence ?? { ...membersIn(this.ipam.peek(cluster), segment, node), waiting: [], active: true };
  }

  /** Opens the node's blocks to the plugin, now that the kernel is ready. Undefined if there is nothing to report. */
  async commit(segment: Segment, node: Node, presence: Presence, problem?: string): Promise<NetworkReport | undefined> {
    const { name, number, spec, blocks } = segment;
    const { members, active } = presence;
    const entry = { name, number, member: active, attachments: members.length, problem };
    const committing = () =>
      spec.type === "wire" ? this.#commitWire(number, presence) : this.#commitBlocks(segment, node, active);
    const leases = this.isLocked ? undefined : await this.unlessLocked(committing());
    if (!leases) return this.#lastEntry(node, entry);
    const isIdle =
      spec.type === "wire" ? leases.ends.length === 0 : !active && !blocks.some((block) => block.node === node.name);
    return isIdle && !problem ? undefined : { ...entry, ...leases };
  }

  /** Awaits a transaction. Undefined if it timed out because another process holds the store's lock. */
  async unlessLocked<T>(transaction: Promise<T>): Promise<T | undefined> {
    try {
      const result = await transaction;
      this.#lockedSince = undefined;
      return result;
    } catch (error) {
      if (!(error instanceof LockTimeout)) throw error;
      this.#lockedSince ??= performance.now();
      return undefined;
    }
  }

  async #commitBlocks(segment: Segment, node: Node, isMember: boolean): Promise<Leased> {
    const { report } = await this.ipam.commit(this.#clusterFor(segment, node, isMember));
    return { ...report, ends: [] };
  }

  /** Commits a wire's leases. A wire's ends are in the plugin's config, so its leases say only whether it is open. */
  async #commitWire(number: number, { members, waiting, active }: Presence): Promise<Leased> {
    const pools = active ? [{ name: poolName(number), families: [], canGrow: [], blocks: [] }] : [];
    await this.ipam.locked((_, transaction) => transaction.writeLeases({ version: 1, cooldownMs: 0, pools }));
    const held = members.map(({ key, addresses: [address] }) => ({ key, address }));
    return { ...NOTHING_LEASED, ends: [...held, ...waiting.slice(0, ENDS).map((key) => ({ key }))] };
  }

  /** The report for a locked store: the last one, to which the problem is added after FROZEN_MS. */
  #lastEntry(node: Node, entry: Omit<NetworkReport, keyof Leased>): NetworkReport | undefined {
    const last = networkReportsOf(node).find(({ number }) => number === entry.number);
    if (performance.now() - (this.#lockedSince ?? 0) < FROZEN_MS) return last;
    const problem = `its store ${dirname(this.ipam.store.directory)} stays locked; find the holder with lslocks`;
    return { ...entry, ...NOTHING_LEASED, ...last, problem };
  }

  #isActive(
    { name, spec, deleting, blocks }: Segment,
    node: Node,
    { members, waiting }: Pick<Presence, "members" | "waiting">,
  ): boolean {
    const now = Date.now();
    const wasMember = networkReportsOf(node).some((entry) => entry.name === name && entry.member);
    if (members.length + waiting.length > 0 || (wasMember && this.#usedAt === undefined)) this.#usedAt = now;
    const isExpected =
      spec.type === "wire"
        ? blocks.some((block) => block.node === node.name && waiting.includes(block.lease?.id ?? ""))
        : waiting.length > 0 ||
          spec.port?.node === node.name ||
          now < (this.#usedAt ?? -Infinity) + this.#settings.blockGrace;
    return members.length > 0 || (isExpected && !deleting);
  }

  #clusterFor({ number, pool }: Segment, node: Node, isMember: boolean): ClusterInput {
    const reported = leaseReportFor(node, poolName(number));
    return {
      holder: { name: node.name, podCidrs: [], reported, isSelectedBy: () => isMember },
      pools: pool ? [pool] : [],
      blockIndex: this.#blockIndex,
      namespaces: [],
      everyNamespaceExists: false,
      settings: this.#settings,
    };
  }
}

type Leased = LeaseReport & Pick<NetworkReport, "ends">;

const NOTHING_LEASED: Leased = { blocks: [], want: [], released: [], ends: [] };

function membersIn(
  { attachments, conflicts }: Scan,
  { spec, blocks }: Segment,
  node: Node,
): Pick<Presence, "members" | "evicted"> {
  const subnets = subnetsOf(spec);
  const isMember = ({ key, addresses }: Member): boolean => {
    const end = spec.type === "wire" ? blockOfEnd(addresses, blocks) : undefined;
    return (
      addresses.every((address) => subnets.some((subnet) => subnet.contains(address))) &&
      !conflicts.some(({ attachment }) => attachment.key === key) &&
      (!end || (end.node === node.name && end.lease?.id === key))
    );
  };
  const { members = [], others = [] } = Object.groupBy(attachments, (each) => (isMember(each) ? "members" : "others"));
  return { members, evicted: others.map(({ key }) => key) };
}

/** The attachments whose ADD waits for an address, the oldest first. */
function waitingIn({ waiting }: Entries): string[] {
  return waiting
    .filter(({ at }) => at > Date.now() - MARKER_MS.abandoned)
    .sort((a, b) => a.at - b.at)
    .map(({ key }) => key);
}
