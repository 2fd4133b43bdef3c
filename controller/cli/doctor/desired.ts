// What the agent should make of this node, worked out afresh by the agent's own functions and applied by nothing.
import { readHoldings } from "@podwire/cni";
import { Address } from "@podwire/shared/ip";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { ofDefaultNetwork } from "../../networks/partition.ts";
import { type Attachment, NETWORK, openAddressStore } from "../../node/attachments/attachment.ts";
import { Census } from "../../node/census.ts";
import { type Datapath, datapathPlanner, ownRanges } from "../../node/datapath/desired.ts";
import { siteOf } from "../../node/datapath/site.ts";
import { readUnderlay, type Underlay } from "../../node/datapath/underlay.ts";
import { takeStock } from "../../node/leases/holdings.ts";
import { EMPTY_LEDGER, readLedger } from "../../node/leases/ledger.ts";
import { readPaths, recallPath } from "../../node/paths/memory.ts";
import { NETWORK_POLICIES } from "../../policy/network-policy.ts";
import { readBlock } from "../../resources/block.ts";
import { BLOCKS, NODES, POOLS } from "../../resources/kinds.ts";
import { type Node, readNode } from "../../resources/node.ts";
import { readPool } from "../../resources/pool.ts";
import type { AgentSettings } from "../../settings/settings.ts";
import { withCluster } from "../cluster/listing.ts";
import type { Access } from "../cluster/settings.ts";

export interface Desired {
  node: Node;
  census: Census;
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
  const census = new Census(blocks.items);
  const attachments = attachmentsIn(stateDir);
  const allocations = new Map(attachments.map(({ key, addresses }) => [key, addresses.map(String)]));
  const entries = { allocations, freed: [], waiting: [] };

  return withNetlink((netlink) => {
    const ledger = readLedger(openAddressStore(stateDir, netlink, console.error).directory) ?? EMPTY_LEDGER;
    const cluster = { node, pools, census, namespaces: [], everyNamespaceExists: false, settings };
    const lost = takeStock({ ...cluster, entries, ledger, now: Date.now() }).lost.map(({ cidr }) => cidr);
    const underlay = readUnderlay(netlink, node, settings);
    const site = siteOf({ ...cluster, ...underlay, blocks: census.routedTo(nodeName) });
    const remembered = readPaths(stateDir);
    const plan = datapathPlanner(settings, (adjacency) => recallPath(netlink, remembered, adjacency).path);
    const datapath = plan(site, ownRanges(census, nodeName, lost, pools), census);
    return { node, census, underlay, datapath, attachments, hasPolicies: Boolean(policies?.items.length) };
  });
}

export function attachmentsIn(stateDir: string): Attachment[] {
  const held = readHoldings(stateDir, false)?.all.filter(({ network }) => network === NETWORK) ?? [];
  return held.map(({ key, addresses, details }) => {
    return { key, details, addresses: addresses.flatMap((text) => Address.tryParse(text) ?? []) };
  });
}
