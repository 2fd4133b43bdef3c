// Works out the node's state from the cluster and the host, and brings the kernel to it.

import type { Netlink } from "@podwire/shared/netlink/socket";
import type { Node } from "../api/node.ts";
import { isSame } from "../api/parse.ts";
import type { Pool } from "../api/pool.ts";
import type { Takeover } from "../api/takeover.ts";
import type { AgentSettings } from "../config/index.ts";
import type { NodeState } from "./features/index.ts";
import type { Attachment } from "./ipam/attachment.ts";
import type { Attempt } from "./kernel/apply.ts";
import type { DesiredState } from "./kernel/desired-state.ts";
import { KernelSync } from "./kernel/index.ts";
import type { Outcome } from "./kernel/nftables/index.ts";
import { readUnderlay, type Underlay } from "./kernel/underlay.ts";
import { DEFAULT_NETWORK_SCOPE, isIdle, kernelStateOf, tableOf } from "./node-plan.ts";
import type { Choose } from "./transport/adjacency.ts";
import { datapathPlanner, type OwnRange, type Planner } from "./transport/datapath.ts";
import { type LocalEncryption, localNodeOf } from "./transport/local-node.ts";
import { changedPeers } from "./transport/peer.ts";

interface Inputs extends Pick<NodeState, "node" | "blockIndex" | "attachments"> {
  pools: Pool[];
  ranges: OwnRange[];
  takeover?: Takeover;
  encryption?: LocalEncryption;
}

export class NodeSync {
  /** What was last applied. */
  state: NodeState | undefined;
  readonly kernel: KernelSync;
  readonly #settings: AgentSettings;
  readonly #netlink: Netlink;
  readonly #plan: Planner;
  #underlay: Underlay | undefined;
  /** What the Node said of its addresses when the underlay was read. */
  #nodeAddresses: unknown;
  /** What the features wanted at the last resync, pods aside. */
  #ofNode: DesiredState[] | undefined;

  constructor(settings: AgentSettings, netlink: Netlink, recordDir: string, choose?: Choose) {
    this.#settings = settings;
    this.#netlink = netlink;
    this.#plan = datapathPlanner(settings.nodeName, choose);
    this.kernel = new KernelSync({ netlink, scope: DEFAULT_NETWORK_SCOPE, sysctlDir: settings.sysctlDir, recordDir });
  }

  /**
   * Applies links, routes and rules, and returns the changes that it tried. Unless the kernel `isDirty` it compares
   * only the peers that changed, if it can.
   */
  async applyRoutes({ pools, ranges, takeover, encryption, ...inputs }: Inputs, isDirty: boolean): Promise<Attempt[]> {
    const { node, blockIndex } = inputs;
    const settings = this.#settings;
    if (isDirty) this.kernel.markClean();
    const underlay = this.#underlayOf(node, isDirty);
    const blocks = blockIndex.routedTo(node.name);
    const localNode = localNodeOf({ settings, node, pools, blocks, takeover, encryption, ...underlay });
    const before = this.state;
    const state = { ...inputs, settings, underlay, datapath: this.#plan(localNode, ranges, blockIndex) };
    this.state = state;

    // The plugin has wired each new pod, so pods alone call for no resync.
    const ofNode = kernelStateOf({ ...state, attachments: [] });
    if (before && !isDirty && isSame(ofNode, this.#ofNode)) {
      const { had, has } = changedPeers(before.datapath.peers, state.datapath.peers);
      // In the place of a refused route there may be another owner's, which must not be replaced.
      if (had.length === 0 || !this.kernel.hasRefusals) return this.kernel.replace(had, has);
    }
    this.#ofNode = ofNode;
    return this.kernel.resync([...kernelStateOf(state), ...state.datapath.peers]);
  }

  /** Writes the nftables table, for the last state with these pods. */
  async applyTable(attachments: Attachment[]): Promise<Outcome> {
    if (!this.state) return "nothing";
    this.state = { ...this.state, attachments };
    return this.kernel.table.converge(isIdle(this.state) ? undefined : tableOf(this.state));
  }

  #underlayOf(node: Node, isDirty: boolean): Underlay {
    const nodeAddresses = node.nodeIp ?? node.internalIps;
    if (isDirty || !this.#underlay || !isSame(nodeAddresses, this.#nodeAddresses)) {
      this.#underlay = readUnderlay(this.#netlink, node, this.#settings);
      this.#nodeAddresses = nodeAddresses;
    }
    return this.#underlay;
  }
}
