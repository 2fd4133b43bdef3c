// What the agent should make of this node, worked out afresh by the agent's own functions and applied by nothing.
import { readHoldings } from "@podwire/cni";
import { Address } from "@podwire/shared/ip";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { type Attachment, NETWORK, openAddressStore } from "../../agent/ipam/attachment.ts";
import { leasedBlocksOf } from "../../agent/ipam/leased-blocks.ts";
import { EMPTY_LEDGER, readLedger } from "../../agent/ipam/ledger.ts";
import { readUnderlay, type Underlay } from "../../agent/kernel/underlay.ts";
import { type Datapath, datapathPlanner, ownRanges } from "../../agent/transport/datapath.ts";
import { localNodeOf } from "../../agent/transport/local-node.ts";
import { readPaths, recallPath } from "../../agent/transport/probe/memory.ts";
import { readBlock } from "../../api/block.ts";
import { BlockIndex } from "../../api/block-index.ts";
import { BLOCKS, NODES, POOLS } from "../../api/index.ts";
import { ofDefaultNetwork } from "../../api/network-number.ts";
import { type Node, readNode } from "../../api/node.ts";
import { NETWORK_POLICIES } from "../../api/policy/network-policy.ts";
import { readPool } from "../../api/pool.ts";
import type { AgentSettings } from "../../config/index.ts";
import { withCluster } from "../cluster/listing.ts";
import type { Access } from "../cluster/settings.ts";

export interface Desired {
  node: Node;
  blockIndex: BlockIndex;
  underlay: Underlay;
  datapath: Datapath;
  attachments: Attachment[];
  /** Whether there is a NetworkPolicy that the agent should enforce. */
  hasPolicies: boolean;
}

export async function readDesired(settings: AgentSettings, access: Access): Promise<Desired> {
  const { nodeName, stateDir } = settings;
  const [nodes, { items: pools }, blocks, policies] = await withCluster(access, (list) =>
    Promise.all([
      list(NODES, readNode, { "metadata.name": nodeName }),
      list(POOLS, ofDefaultNetwork(readPool)),
      list(BLOCKS, ofDefaultNetwork(readBlock)),
      settings.networkPolicy ? list(NETWORK_POLICIES, () => true) : undefined,
    ]),
  );
  const [node] = nodes.items;
  if (!node)
    throw new Error(`the cluster has no Node ${nodeName}; check nodeName, and that this is the agent's cluster`);
  const blockIndex = new BlockIndex(blocks.items);
  const attachments = attachmentsIn(stateDir);
  const allocations = new Map(attachments.map(({ key, addresses }) => [key, addresses.map(String)]));
  const entries = { allocations, freed: [], waiting: [] };

  return withNetlink((netlink) => {
    const ledger = readLedger(openAddressStore(stateDir, netlink, console.error).directory) ?? EMPTY_LEDGER;
    const cluster = { node, pools, blockIndex, namespaces: [], everyNamespaceExists: false, settings };
    const lost = leasedBlocksOf({ ...cluster, entries, ledger, now: Date.now() }).lost.map(({ cidr }) => cidr);
    const underlay = readUnderlay(netlink, node, settings);
    const localNode = localNodeOf({ ...cluster, ...underlay, blocks: blockIndex.routedTo(nodeName) });
    const remembered = readPaths(stateDir);
    const plan = datapathPlanner(settings, (adjacency) => recallPath(netlink, remembered, adjacency).path);
    const datapath = plan(localNode, ownRanges(blockIndex, nodeName, lost, pools), blockIndex);
    return { node, blockIndex, underlay, datapath, attachments, hasPolicies: Boolean(policies?.items.length) };
  });
}

export function attachmentsIn(stateDir: string): Attachment[] {
  const held = readHoldings(stateDir, false)?.all.filter(({ network }) => network === NETWORK) ?? [];
  return held.map(({ key, addresses, details }) => {
    return { key, details, addresses: addresses.flatMap((text) => Address.tryParse(text) ?? []) };
  });
}
