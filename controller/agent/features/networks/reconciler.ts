// One pass of the agent's part, from the Networks to the node's stores, its kernel and the plugin's notice.
import { mkdirSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { networksDirectory, storesDirectory } from "@podwire/cni";
import { belongsTo, bridgeName, networksConfigPath, openNetworkStore, storedNetworks } from "@podwire/cni/networks";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import { Netlink } from "@podwire/shared/netlink/socket";
import { writeIfChanged } from "@podwire/shared/system/atomic-file";
import type { Network } from "../../../api/network.ts";
import { type Entry, entriesOf } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { StoreWatch } from "../../ipam/store-watch.ts";
import type { Attempt } from "../../kernel/reconciler.ts";
import { readUnderlay } from "../../kernel/underlay.ts";
import { localNodeOf } from "../../transport/local-node.ts";
import { faultOf, mtuOf, networksConfigOf } from "./config.ts";
import { wireSegment } from "./desired.ts";
import { NetworkKernel } from "./kernel.ts";
import { isNetworkNumber } from "./kinds.ts";
import { Tenancy } from "./membership.ts";
import { involvedIn } from "./relevant.ts";
import { type Segment, salvage, segmentsOf } from "./segment.ts";
import { whyNoPort } from "./uplink.ts";
import type { NetworkView } from "./view.ts";

export class NetworkKeeper {
  readonly #settings: AgentSettings;
  readonly #wake: () => void;
  readonly #netlink = new Netlink();
  readonly #kernel: NetworkKernel;
  readonly #tenancies = new Map<string, Tenancy>();
  /** The plugin makes a network's store when the first attachment asks for it. */
  readonly #stores: StoreWatch;
  #networks: Network[] = [];

  constructor(settings: AgentSettings, wake: () => void) {
    this.#settings = settings;
    this.#wake = wake;
    this.#kernel = new NetworkKernel(settings, this.#netlink);
    this.#stores = new StoreWatch(storesDirectory(networksDirectory(settings.stateDir)), wake);
  }

  /** Wakes the agent if a store has changed, and says whether the kernel may have. */
  poll(): boolean {
    this.#stores.poll();
    for (const { watch } of this.#tenancies.values()) watch.poll();
    return this.#kernel.mayHaveDrifted();
  }

  async pass(view: NetworkView, node: Node): Promise<{ entries: Entry[]; attempts: Attempt[] }> {
    const settings = this.#settings;
    const localNode = localNodeOf({
      settings,
      node,
      ...readUnderlay(this.#netlink, node, settings),
      pools: [],
      blocks: [],
    });
    const pools = [...view.pools.values()];
    const networks = [...view.networks.values()].map((network) => salvage(network, this.#networks, pools));
    this.#networks = networks;
    const segments = segmentsOf(networks, pools, [...view.blocks.values()], entriesOf(node));
    const links = listLinks(this.#netlink);
    this.#stores.renew();
    const stored = new Set([...storedNetworks(settings.stateDir), ...this.#tenancies.keys()]);

    const parts = [];
    for (const segment of involvedIn(segments, { node, localNode, stored, links })) {
      const presence = await this.#tenancyOf(segment.name).survey(segment, node, links);
      const { type, port } = segment.spec;
      const name = type === "bridged" && port?.node === node.name ? port.interface : undefined;
      const refusal =
        name &&
        whyNoPort(this.#netlink, links, { name, bridge: bridgeName(segment.number), mtu: mtuOf(segment, localNode) });
      const problem = refusal && `${name} cannot be a port: it ${refusal}`;
      parts.push({ segment, presence, problem, uplink: refusal ? undefined : name });
    }
    const wirings = parts.flatMap(({ segment, presence, uplink }) =>
      presence.active ? wireSegment(segment, presence.members, { localNode, settings }, uplink) : [],
    );
    const parked = [...parts.flatMap(({ presence }) => presence.evicted), ...orphansIn(links, segments)];
    const attempts = await this.#kernel.converge(wirings, parked);

    const faults = new Map(segments.map((segment) => [segment.name, faultOf(segment, localNode, attempts)]));

    // The notice goes first, so that no block is opened to the plugin in a network that does not work here.
    const remains = await this.#forget(stored.difference(new Set(segments.map(({ name }) => name))));
    if (networks.length === 0 && !remains) {
      rmSync(networksDirectory(settings.stateDir), { recursive: true, force: true });
    } else {
      const notice = networksConfigOf({
        networks,
        segments,
        faults,
        pools,
        pods: [...view.pods.values()],
        localNode,
        settings,
      });
      mkdirSync(storesDirectory(networksDirectory(settings.stateDir)), { recursive: true, mode: 0o700 });
      writeIfChanged(networksConfigPath(settings.stateDir), `${JSON.stringify(notice)}\n`);
    }
    const entries: Entry[] = [];
    for (const { segment, presence, problem: ofPort } of parts) {
      const problem = faults.get(segment.name) ?? ofPort;
      const entry = await this.#tenancyOf(segment.name).settle(segment, node, presence, problem);
      if (entry) entries.push(entry);
    }
    return { entries, attempts };
  }

  close(): void {
    this.#stores.close();
    for (const { watch } of this.#tenancies.values()) watch.close();
    this.#kernel.close();
    this.#netlink.close();
  }

  #tenancyOf(name: string): Tenancy {
    return this.#tenancies.getOrInsertComputed(name, () => {
      return new Tenancy(openNetworkStore(this.#settings.stateDir, name, this.#netlink), this.#settings, this.#wake);
    });
  }

  /** The store of a network that is gone stays until its last attachment has had its DEL. Says whether any does. */
  async #forget(gone: Set<string>): Promise<boolean> {
    let remains = false;
    for (const name of gone) {
      const { store, watch } = this.#tenancyOf(name);
      await store.transaction((transaction) => {
        transaction.collect();
        if (transaction.entries.allocations.size > 0) {
          remains = true;
          return watch.renew();
        }
        watch.close();
        this.#tenancies.delete(name);
        rmSync(dirname(store.directory), { recursive: true, force: true });
      });
    }
    return remains;
  }
}

/** A link with no alias yet is one that the plugin is making. */
function orphansIn(links: Link[], segments: Segment[]): string[] {
  return links
    .filter(({ name, group, alias }) => isPodLink(name) && isNetworkNumber(group) && alias)
    .filter((link) => !segments.some(({ name }) => belongsTo(link, name)))
    .map(({ name }) => name);
}
