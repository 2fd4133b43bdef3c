import { TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { BlockIndex } from "../api/block-index.ts";
import type { Node } from "../api/node.ts";
import { isSame } from "../api/parse.ts";
import type { Pool } from "../api/pool.ts";
import type { AgentSettings } from "../config/index.ts";
import { RateLimiter } from "../runtime/rate-limiter.ts";
import { flushStaleFlows, type HostPort, hostPortsOf } from "./features/hostport/ports.ts";
import { flushUnmasqueraded, masqueradeOf } from "./features/nat/masquerade.ts";
import { FIREWALL_TABLE, firewallTable } from "./features/podnet/rules.ts";
import type { Attachment } from "./ipam/attachment.ts";
import { enableForwarding } from "./kernel/forwarding.ts";
import { type Outcome, TableReconciler } from "./kernel/nftables/index.ts";
import { mayHaveDrifted, subscribe } from "./kernel/notifications.ts";
import { type Attempt, Reconciler } from "./kernel/reconciler.ts";
import { readUnderlay, type Underlay } from "./kernel/underlay.ts";
import type { Choose } from "./transport/adjacency.ts";
import { type Datapath, datapathPlanner, familiesAt, type OwnRange, wirePods } from "./transport/datapath.ts";
import { localNodeOf } from "./transport/local-node.ts";
import { changedPeers, type PeerState } from "./transport/peer.ts";
import { PeerAddresses } from "./transport/peer-addresses.ts";

/** For what the kernel does not announce. */
const READ_BACK_MS = 30_000;

export interface Inputs {
  node: Node;
  pools: Pool[];
  blockIndex: BlockIndex;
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
  readonly #firewall = new TableReconciler(FIREWALL_TABLE);
  readonly #peerAddresses = new PeerAddresses();
  readonly #announcements = subscribe();
  readonly #limiter = new RateLimiter(20);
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
    return performance.now() >= this.#readBackAt && this.#limiter.isDue;
  }

  get firewallIsInDoubt(): boolean {
    return this.#firewall.needsCheck;
  }

  /** Gives the changes that it tried. Without `readBack` it compares only the peers that changed, if that is enough. */
  async route(inputs: Inputs, readBack: boolean): Promise<Attempt[]> {
    const { node, pools, blockIndex, ranges, attachments } = inputs;
    const settings = this.#settings;
    if (readBack) this.#readBackAt = performance.now() + READ_BACK_MS;
    const nodeAddresses = node.nodeIp ?? node.internalIps;
    if (readBack || !this.#underlay || !isSame(nodeAddresses, this.#nodeAddresses)) {
      this.#underlay = readUnderlay(this.#netlink, node, settings);
      this.#nodeAddresses = nodeAddresses;
    }
    const blocks = blockIndex.routedTo(node.name);
    const before = this.current;
    const after = this.#plan(localNodeOf({ settings, node, pools, blocks, ...this.#underlay }), ranges, blockIndex);
    this.current = after;

    if (before && !readBack && isSame(before.own, after.own)) {
      const { had, has } = changedPeers(before.peers, after.peers);
      // In the place of a refused route there may be another owner's, which must not be replaced.
      if (had.length === 0 || !this.#refused) return this.#exchange(had, has);
    }
    return this.#limiter.run(() => {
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
    if (isFresh) flushUnmasqueraded(masqueradeOf(this.current, this.#settings.noMasquerade), isNode);
    if (isFresh || !isSame(ports, this.#ports)) {
      flushStaleFlows(this.#ports, ports, isLocal);
      this.#ports = ports;
    }
    return outcome;
  }

  close(): void {
    this.#announcements.close();
  }

  #exchange(had: PeerState[], has: PeerState[]): Attempt[] {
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
