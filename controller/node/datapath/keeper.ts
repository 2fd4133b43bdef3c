import { TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { Node } from "../../resources/node.ts";
import { isSame } from "../../resources/parse.ts";
import type { Pool } from "../../resources/pool.ts";
import type { AgentSettings } from "../../settings/settings.ts";
import type { Attachment } from "../attachments/attachment.ts";
import type { Census } from "../census.ts";
import { forgetStaleFlows, type HostPort, hostPortsOf } from "../firewall/host-ports.ts";
import { forgetUnmasqueraded, masqueradeOf } from "../firewall/masquerade.ts";
import { PeerAddresses } from "../firewall/peer-addresses.ts";
import { FIREWALL_TABLE, firewallTable } from "../firewall/table.ts";
import { mayHaveDrifted, subscribe } from "../kernel/announcements.ts";
import { enableForwarding } from "../kernel/forwarding.ts";
import { type Attempt, Reconciler } from "../kernel/reconciler.ts";
import { type Outcome, TableKeeper } from "../nftables/keeper.ts";
import { Pace } from "../pace.ts";
import type { Choose } from "./adjacency.ts";
import { type Datapath, datapathPlanner, familiesAt, type OwnRange, wirePods } from "./desired.ts";
import { changedPeers, type PeerWiring } from "./peer.ts";
import { siteOf } from "./site.ts";
import { readUnderlay, type Underlay } from "./underlay.ts";

/** For what the kernel does not announce. */
const READ_BACK_MS = 30_000;

export interface Inputs {
  node: Node;
  pools: Pool[];
  census: Census;
  ranges: OwnRange[];
  attachments: Attachment[];
}

/** Keeps the node's links, routes and firewall as the cluster needs them. */
export class DatapathKeeper {
  /** What was last applied. */
  current: Datapath | undefined;
  readonly #settings: AgentSettings;
  readonly #netlink: Netlink;
  readonly #storeDirectory: string;
  readonly #plan;
  readonly #reconciler: Reconciler;
  readonly #firewall = new TableKeeper(FIREWALL_TABLE);
  readonly #peerAddresses = new PeerAddresses();
  readonly #announcements = subscribe();
  readonly #pace = new Pace(20);
  #readBackAt = 0;
  #underlay: Underlay | undefined;
  /** What the Node said of its addresses when the underlay was read. */
  #nodeAddresses: unknown;
  #ports: HostPort[] = [];
  /** Whether the kernel lacks something of `current`. */
  #refused = false;

  constructor(settings: AgentSettings, netlink: Netlink, storeDirectory: string, choose?: Choose) {
    this.#settings = settings;
    this.#netlink = netlink;
    this.#storeDirectory = storeDirectory;
    this.#plan = datapathPlanner(settings, choose);
    this.#reconciler = new Reconciler(netlink, settings.sysctlDir);
  }

  /** Whether the kernel should be read back. Cheap enough to poll. */
  get isInDoubt(): boolean {
    this.#listen();
    return performance.now() >= this.#readBackAt && this.#pace.isDue;
  }

  get firewallIsInDoubt(): boolean {
    return this.#firewall.needsCheck;
  }

  /** Gives the changes that it tried. Without `readBack` it compares only the peers that changed, if that is enough. */
  async route(inputs: Inputs, readBack: boolean): Promise<Attempt[]> {
    const { node, pools, census, ranges, attachments } = inputs;
    const settings = this.#settings;
    if (readBack) this.#readBackAt = performance.now() + READ_BACK_MS;
    const nodeAddresses = node.nodeIp ?? node.internalIps;
    if (readBack || !this.#underlay || !isSame(nodeAddresses, this.#nodeAddresses)) {
      this.#underlay = readUnderlay(this.#netlink, node, settings);
      this.#nodeAddresses = nodeAddresses;
    }
    const blocks = census.routedTo(node.name);
    const before = this.current;
    const after = this.#plan(siteOf({ settings, node, pools, blocks, ...this.#underlay }), ranges, census);
    this.current = after;

    if (before && !readBack && isSame(before.own, after.own)) {
      const { had, has } = changedPeers(before.peers, after.peers);
      // In the place of a refused route there may be another owner's, which must not be replaced.
      if (had.length === 0 || !this.#refused) return this.#exchange(had, has);
    }
    return this.#pace.run(() => {
      const attempts = this.#reconciler.converge([after.own, ...after.peers, wirePods(attachments, after)]);
      this.#refused = attempts.some(({ failure }) => failure);
      enableForwarding(settings.sysctlDir, this.#storeDirectory, familiesAt(after));
      return attempts;
    });
  }

  /** The index that a link had when the kernel was last read back. */
  readonly indexOf = (link: string): number | undefined => this.#reconciler.indexOf(link);

  /** Makes the next pass read the kernel back, to try again what it refused. */
  doubt(afterMs: number): void {
    this.#readBackAt = Math.min(this.#readBackAt, performance.now() + afterMs);
  }

  lacksPortsOf(attachments: Attachment[]): boolean {
    return !isSame(hostPortsOf(attachments), this.#ports);
  }

  async filter(attachments: Attachment[]): Promise<Outcome> {
    if (!this.current || !this.#underlay) return "nothing";
    const ports = hostPortsOf(attachments);
    const outcome = await this.#firewall.converge(
      firewallTable(this.current, this.#underlay, ports, this.#settings, this.#peerAddresses),
    );
    const isFresh = outcome === "written" || outcome === "repaired";
    const isLocal = (ip: Address): boolean =>
      ip.isLoopback || (this.#underlay?.present ?? []).some(({ address }) => address.equals(ip));
    const isNode = (ip: Address): boolean => isLocal(ip) || this.#peerAddresses.hosts.has(ip);
    if (isFresh) forgetUnmasqueraded(masqueradeOf(this.current, this.#settings.noMasquerade), isNode);
    if (isFresh || !isSame(ports, this.#ports)) {
      forgetStaleFlows(this.#ports, ports, isLocal);
      this.#ports = ports;
    }
    return outcome;
  }

  close(): void {
    this.#announcements.close();
  }

  #exchange(had: PeerWiring[], has: PeerWiring[]): Attempt[] {
    this.#listen();
    const attempts = this.#reconciler.exchange(had, has);
    // Or each node that joins would have every agent read all its routes back.
    if (attempts.length > 0) this.#listen({ ownChanges: true });
    this.#refused ||= attempts.some(({ failure }) => failure);
    return attempts;
  }

  #listen({ ownChanges = false } = {}): void {
    if (mayHaveDrifted(this.#announcements, this.#reconciler.indexOf(TUNNEL_LINK), ownChanges)) this.#readBackAt = 0;
  }
}
