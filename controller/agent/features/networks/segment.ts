import type { Address } from "@podwire/shared/ip";
import type { Block } from "../../../api/block.ts";
import { type Network, type NetworkSpec, readNetwork } from "../../../api/network.ts";
import { poolName } from "../../../api/network-number.ts";
import { networkNamedBy, networkTypeOf, poolOfNetwork } from "../../../api/network-pool.ts";
import type { NetworkReport } from "../../../api/network-report.ts";
import type { Pool } from "../../../api/pool.ts";

/** A VXLAN segment: a Network that has been given its number, which is its VNI, and so can be served. */
export interface Segment {
  name: string;
  number: number;
  spec: NetworkSpec;
  deleting: boolean;
  pool?: Pool;
  blocks: Block[];
}

/** An attachment on this node whose addresses are its own. */
export interface Member {
  key: string;
  addresses: Address[];
}

/**
 * Gives an unreadable Network a spec, so that it keeps its members: its last one, or after a restart what its pool
 * records.
 */
export function salvage(network: Network, earlier: Network[], pools: Pool[]): Network {
  if (network.spec) return network;
  const { name } = network;
  const pool = pools.find((candidate) => networkNamedBy(candidate) === name && candidate.status.cidrs.length > 0);
  const ranges = Object.fromEntries(pool?.status.cidrs.map((cidr) => [`ipv${cidr.family}`, String(cidr)]) ?? []);
  const recorded = readNetwork({ metadata: { name }, spec: { type: pool && networkTypeOf(pool), pool: ranges } });
  return { ...network, spec: earlier.find((other) => other.name === name)?.spec ?? recorded.spec };
}

/**
 * The Networks that can be served. `reported`, the node's last report, keeps one up while its deleted pool is
 * recreated.
 */
export function segmentsOf(networks: Network[], pools: Pool[], blocks: Block[], reported: NetworkReport[]): Segment[] {
  const byPool = Map.groupBy(blocks, ({ pool }) => pool);
  return networks.flatMap((network) => {
    const { name, spec, deleting } = network;
    const pool = poolOfNetwork(network, pools);
    const last = reported.find((entry) => entry.name === name)?.number;
    const isTaken = last && pools.some((other) => other.name === poolName(last) && other.name !== pool?.name);
    const number = pool?.status.cidrs.length ? pool.number : isTaken ? undefined : last;
    if (!spec || !number) return [];
    const own = pool?.number === number ? pool : undefined;
    return { name, number, spec, deleting, pool: own, blocks: byPool.get(poolName(number)) ?? [] };
  });
}
