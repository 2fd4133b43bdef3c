// What the agent should know of this node, worked out afresh by the agent's own functions and applied by nothing.

import { withNetlink } from "@podwire/shared/netlink/socket";
import { FEATURES } from "../../agent/feature-list.ts";
import type { NodeState } from "../../agent/features/index.ts";
import { attachmentsIn, openAddressStore } from "../../agent/ipam/attachment.ts";
import { inDefaultNetwork } from "../../agent/ipam/input.ts";
import { leasedBlocksOf } from "../../agent/ipam/leased-blocks.ts";
import { EMPTY_LEDGER, readLedger } from "../../agent/ipam/ledger.ts";
import { readUnderlay } from "../../agent/kernel/underlay.ts";
import { datapathPlanner, ownRanges } from "../../agent/transport/datapath.ts";
import { localNodeOf } from "../../agent/transport/local-node.ts";
import { readPaths, recallPath } from "../../agent/transport/probe/memory.ts";
import { readBlock } from "../../api/block.ts";
import { BlockIndex } from "../../api/block-index.ts";
import { BLOCKS, NODES, POOLS } from "../../api/index.ts";
import { ofDefaultNetwork } from "../../api/network-number.ts";
import { readNode } from "../../api/node.ts";
import { readPool } from "../../api/pool.ts";
import type { AgentSettings } from "../../config/index.ts";
import { withCluster } from "../cluster/listing.ts";
import type { Access } from "../cluster/settings.ts";

export async function readNodeState(settings: AgentSettings, access: Access): Promise<NodeState> {
  const { nodeName, stateDir } = settings;
  const [nodes, { items: pools }, blocks] = await withCluster(access, (list) =>
    Promise.all([
      list(NODES, readNode, { "metadata.name": nodeName }),
      list(POOLS, ofDefaultNetwork(readPool)),
      list(BLOCKS, ofDefaultNetwork(readBlock)),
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
    const lost = leasedBlocksOf({
      ...cluster,
      holder: inDefaultNetwork(node),
      entries,
      ledger,
      now: Date.now(),
    }).lost.map(({ cidr }) => cidr);
    const underlay = readUnderlay(netlink, node, settings);
    const localNode = localNodeOf({
      ...cluster,
      ...underlay,
      blocks: blockIndex.routedTo(nodeName),
      takeover: node.report?.takeover,
      ...Object.assign({}, ...FEATURES.map((feature) => feature.recall?.(cluster))),
    });
    const remembered = readPaths(stateDir);
    const plan = datapathPlanner(nodeName, (adjacency) => recallPath(netlink, remembered, adjacency).path);
    const datapath = plan(localNode, ownRanges(blockIndex, nodeName, lost, pools), blockIndex);
    return { settings, node, blockIndex, underlay, datapath, attachments };
  });
}
