import type { Prefix } from "@podwire/shared/ip";
import { type Block, rangeNamed, readBlock } from "../../api/block.ts";
import { BLOCKS, NETWORKS, NODES, POOLS, SERVICE_CIDRS } from "../../api/index.ts";
import { type NetworkWithStatus, readNetworkWithStatus } from "../../api/network.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { networkNamedBy } from "../../api/network-pool.ts";
import { type Node, readNode } from "../../api/node.ts";
import { type Pool, readPool } from "../../api/pool.ts";
import { readServiceRanges } from "../../api/service-range.ts";
import { ifPermitted, type List } from "./listing.ts";

/** Who has which addresses, as the cluster store says. */
export interface Snapshot {
  pools: Pool[];
  blocks: Block[];
  nodes: Node[];
  networks: NetworkWithStatus[];
  serviceRanges: Prefix[];
  unreadable: { kind: string; name: string; reason: string }[];
}

export async function readSnapshot(list: List): Promise<Snapshot> {
  const [pools, blocks, nodes, networks, services] = await Promise.all([
    list(POOLS, readPool),
    list(BLOCKS, readBlock),
    list(NODES, readNode),
    ifPermitted(list(NETWORKS, readNetworkWithStatus)),
    ifPermitted(list(SERVICE_CIDRS, readServiceRanges)),
  ]);
  return {
    pools: pools.items,
    blocks: blocks.items,
    nodes: nodes.items,
    networks: networks?.items ?? [],
    serviceRanges: services?.items.flat() ?? [],
    unreadable: [
      ...pools.unreadable.map((object) => ({ kind: POOLS.kind, ...object })),
      ...blocks.unreadable.map((object) => ({ kind: BLOCKS.kind, ...object })),
      ...nodes.unreadable.map((object) => ({ kind: NODES.kind, ...object })),
      ...(networks?.unreadable ?? []).map((object) => ({ kind: NETWORKS.kind, ...object })),
    ],
  };
}

/** The ranges of blocks that cannot be read, which stay out of use. */
export function unreadableRanges({ unreadable }: Snapshot): Prefix[] {
  return unreadable.flatMap(({ kind, name }) => (kind === BLOCKS.kind && rangeNamed(name)) || []);
}

/** The Network that a pool was made for. */
export function networkOf(pool: Pool | undefined): string | undefined {
  return pool && isOfNetwork(pool) ? networkNamedBy(pool) : undefined;
}
