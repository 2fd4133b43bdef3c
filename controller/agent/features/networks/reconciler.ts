// One reconcile of the Networks: scan each one's store, program the kernel, write the network config, then open their
// blocks.

import { mkdirSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { networksDirectory, storesDirectory } from "@podwire/cni";
import { belongsTo, networksConfigPath, openNetworkStore, storedNetworks } from "@podwire/cni/networks";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { bridgeName, LAST_NUMBER, PARKED_GROUP } from "@podwire/shared/contracts/network-marks";
import type { Address } from "@podwire/shared/ip";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import { Netlink } from "@podwire/shared/netlink/socket";
import { writeIfChanged } from "@podwire/shared/system/atomic-file";
import type { Block } from "../../../api/block.ts";
import type { Network } from "../../../api/network.ts";
import { type NetworkReport, networkReportsOf } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import type { Pod } from "../../../api/pod.ts";
import type { Pool } from "../../../api/pool.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import { StoreWatch } from "../../ipam/store-watch.ts";
import type { Attempt } from "../../kernel/apply.ts";
import type { Scope } from "../../kernel/desired-state.ts";
import { KernelSync } from "../../kernel/index.ts";
import { readUnderlay } from "../../kernel/underlay.ts";
import type { Datapath } from "../../transport/datapath.ts";
import { type LocalNode, localNodeOf } from "../../transport/local-node.ts";
import { faultOf, mtuOf, networksConfigOf, withinEncryption } from "./config.ts";
import { type PlanOptions, planNetwork } from "./desired.ts";
import { Membership, type Presence } from "./membership.ts";
import { relevantTo } from "./relevant.ts";
import { NETWORKS_TABLE, networksTable } from "./rules.ts";
import { type Segment, salvage, segmentsOf } from "./segment.ts";
import { whyNoPort } from "./uplink.ts";

const isNetworkNumber = (number = 0): boolean => number >= PARKED_GROUP && number <= LAST_NUMBER;

const SCOPE: Scope = {
  nftablesTable: NETWORKS_TABLE,
  ownsDevice: (name) => /^pw-(br|vx)112\d{3}$/.test(name),
  ownsRoutingTable: isNetworkNumber,
};

export interface NetworksInput {
  node: Node;
  networks: Network[];
  pools: Pool[];
  blocks: Block[];
  /** Those of this node, where a Network selects pods. */
  pods: Pod[];
  /** The default network's, once it has been applied. */
  datapath: Datapath | undefined;
}

/** A Network that is relevant to this node, and what its scan found. */
interface Part {
  segment: Segment;
  presence: Presence;
  /** The node's own interface, where it is a port of the Network, or why it cannot be. */
  uplink?: string;
  problem?: string;
}

export class NetworksReconciler {
  readonly #settings: AgentSettings;
  readonly #wake: () => void;
  readonly #netlink = new Netlink();
  readonly #kernel: KernelSync;
  readonly #memberships = new Map<string, Membership>();
  /** Watches for new stores. The plugin makes a Network's store when the first attachment asks for it. */
  readonly #stores: StoreWatch;
  #networks: Network[] = [];
  #hasDevices = false;

  constructor(settings: AgentSettings, wake: () => void) {
    const { stateDir, sysctlDir } = settings;
    const recordDir = openAddressStore(stateDir, this.#netlink, () => {}).directory;
    this.#settings = settings;
    this.#wake = wake;
    this.#kernel = new KernelSync({ netlink: this.#netlink, scope: SCOPE, sysctlDir, recordDir });
    this.#stores = new StoreWatch(storesDirectory(networksDirectory(stateDir)), wake);
  }

  /** Whether a store was skipped because it was locked. */
  get hasLockedStore(): boolean {
    return this.#memberships.values().some(({ isLocked }) => isLocked);
  }

  /** Asks for a reconcile if a store has changed, or the kernel may have. */
  poll(): void {
    this.#stores.poll();
    for (const { ipam } of this.#memberships.values()) ipam.poll();
    if ((this.#kernel.isDirty || this.#kernel.table.needsCheck) && this.#hasDevices) this.#wake();
  }

  async reconcile({
    node,
    pools,
    blocks,
    pods,
    datapath,
    ...input
  }: NetworksInput): Promise<{ entries: NetworkReport[]; attempts: Attempt[] }> {
    const settings = this.#settings;
    this.#kernel.markClean();
    const underlay = readUnderlay(this.#netlink, node, settings);
    const localNode = withinEncryption(localNodeOf({ settings, node, ...underlay, pools: [], blocks: [] }), datapath);
    const isEncrypted = (address: Address): boolean => datapath?.peerAddresses.encrypted.has(address) ?? false;
    const networks = input.networks.map((network) => salvage(network, this.#networks, pools));
    this.#networks = networks;
    const segments = segmentsOf(networks, pools, blocks, networkReportsOf(node));
    const links = listLinks(this.#netlink);
    this.#stores.renew();
    const stored = new Set([...storedNetworks(settings.stateDir), ...this.#memberships.keys()]);

    // Scan in parallel, so that the timeouts of locked stores overlap.
    const relevant = relevantTo(segments, { node, localNode, stored, links });
    const parts = await Promise.all(relevant.map((segment) => this.#scan(segment, node, localNode, links)));
    const attempts = await this.#programKernel(parts, orphansIn(links, segments), { localNode, settings, isEncrypted });
    const faults = new Map(segments.map((segment) => [segment.name, faultOf(segment, localNode, attempts)]));

    // The config goes first, so that no block is opened to the plugin in a Network that does not work here.
    const gone = [...stored.difference(new Set(segments.map(({ name }) => name)))];
    const removed = await Promise.all(gone.map((name) => this.#removeStore(name)));
    if (networks.length === 0 && removed.every(Boolean)) {
      rmSync(networksDirectory(settings.stateDir), { recursive: true, force: true });
    } else {
      const config = networksConfigOf({ networks, segments, faults, pools, pods, localNode, settings });
      mkdirSync(storesDirectory(networksDirectory(settings.stateDir)), { recursive: true, mode: 0o700 });
      writeIfChanged(networksConfigPath(settings.stateDir), `${JSON.stringify(config)}\n`);
    }
    const commits = parts.map(({ segment, presence, problem }) =>
      this.#membershipOf(segment.name).commit(segment, node, presence, faults.get(segment.name) ?? problem),
    );
    return { entries: (await Promise.all(commits)).filter((entry) => entry !== undefined), attempts };
  }

  close(): void {
    this.#stores.close();
    for (const { ipam } of this.#memberships.values()) ipam.close();
    this.#kernel.close();
    this.#netlink.close();
  }

  async #scan(segment: Segment, node: Node, localNode: LocalNode, links: Link[]): Promise<Part> {
    const presence = await this.#membershipOf(segment.name).scan(segment, node, links);
    const { type, port } = segment.spec;
    if (type !== "bridged" || port?.node !== node.name) return { segment, presence };
    const name = port.interface;
    const refusal = whyNoPort(this.#netlink, links, {
      name,
      bridge: bridgeName(segment.number),
      mtu: mtuOf(segment, localNode),
    });
    return refusal
      ? { segment, presence, problem: `${name} cannot be a port: it ${refusal}` }
      : { segment, presence, uplink: name };
  }

  /**
   * Applies the Networks' desired state. The nftables table comes first and goes last, so that no link of a Network is
   * ever without it.
   */
  async #programKernel(parts: Part[], orphans: string[], options: PlanOptions): Promise<Attempt[]> {
    const settings = this.#settings;
    const { table } = this.#kernel;
    const states = parts.flatMap(({ segment, presence, uplink }) =>
      presence.active ? planNetwork(segment, presence.members, options, uplink) : [],
    );
    const parked = [...parts.flatMap(({ presence }) => presence.evicted), ...orphans].map((name) => ({
      name,
      group: PARKED_GROUP,
    }));
    this.#hasDevices = states.length > 0;
    if (this.#hasDevices) await table.converge(networksTable(states, settings.vxlanPort));
    const attempts = await this.#kernel.resync([...states, { parked }]);
    if (!this.#hasDevices) await table.converge(undefined);
    return attempts;
  }

  #membershipOf(name: string): Membership {
    return this.#memberships.getOrInsertComputed(name, () => {
      return new Membership(openNetworkStore(this.#settings.stateDir, name, this.#netlink), this.#settings, this.#wake);
    });
  }

  /** Removes the store of a deleted Network once its last attachment has had its DEL. Returns whether it did. */
  #removeStore(name: string): Promise<boolean | undefined> {
    const membership = this.#membershipOf(name);
    const { ipam } = membership;
    const removal = ipam.locked((_, transaction) => {
      transaction.collect();
      if (transaction.entries.allocations.size > 0) return false;
      ipam.close();
      this.#memberships.delete(name);
      rmSync(dirname(ipam.store.directory), { recursive: true, force: true });
      return true;
    });
    return membership.unlessLocked(removal);
  }
}

/** The veths of Networks that no longer exist. One with no alias yet is skipped: the plugin is still making it. */
function orphansIn(links: Link[], segments: Segment[]): string[] {
  return links
    .filter(({ name, group, alias }) => isPodLink(name) && isNetworkNumber(group) && alias)
    .filter((link) => !segments.some(({ name }) => belongsTo(link, name)))
    .map(({ name }) => name);
}
