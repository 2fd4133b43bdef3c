import { capacityOf } from "@podwire/shared/contracts/block-layout";
import { type Address, AddressSet, type Family, Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import { auditedAmong, type Namespace } from "../../api/namespace.ts";
import type { NetworkWithStatus } from "../../api/network.ts";
import { networkReportsOf } from "../../api/network-report.ts";
import type { Node } from "../../api/node.ts";
import { keyOf } from "../../api/object.ts";
import {
  askedRanges,
  blockSizeOf,
  byPriority,
  FAMILIES,
  familyKey,
  type Pool,
  parseConfigured,
} from "../../api/pool.ts";
import { VERSION } from "../../api/version.ts";
import type { Workload } from "../cluster/daemons.ts";
import { networkOf, type Snapshot } from "../cluster/snapshot.ts";
import type { BgpSummary } from "./bgp.ts";
import { type Installation, leaderIn, unseenIn } from "./daemons.ts";
import { type EncryptionSummary, summariseEncryption } from "./encryption.ts";
import { findProblems, type Problem, policyModeProblems } from "./problems.ts";

export interface Status {
  pools: PoolSummary[];
  networks: NetworkSummary[];
  nodes: NodeSummary[];
  blocks: BlockSummary[];
  /** Of this command, and of the controller that leads. Each node has its agent's. */
  versions: { client: string; controller?: string };
  /** Those that are under way. */
  rollouts: Pick<Workload, "kind" | "name" | "desired" | "updated">[];
  /** The namespaces in audit mode. */
  audited: string[];
  /** Absent where no node takes part in it. */
  encryption?: EncryptionSummary;
  /** Absent where there is no BGPPeer. */
  bgp?: BgpSummary[];
  problems: Problem[];
  /** What could be wrong, and could not be seen. */
  unchecked: string[];
}

export interface Share {
  used: bigint;
  total: bigint;
}

export interface PoolSummary {
  name: string;
  state: Pool["spec"]["state"];
  /** Where the controller found the default pool's ranges. Absent if a setting gave them, or they have been edited. */
  source?: string;
  /** Those that have a range in force. */
  families: { family: Family; cidrs: Prefix[]; blockSize: number; blocks: Share; addresses: Share }[];
}

interface NetworkSummary {
  name: string;
  type?: string;
  pool?: string;
  ready: boolean;
  attachments: number;
}

interface NodeSummary {
  name: string;
  addresses: Address[];
  mode?: string;
  /** Absent for the first release, which does not say. */
  version?: string;
  networkPolicy?: boolean;
  ready: boolean;
  blocks: Prefix[];
}

export interface BlockSummary extends Pick<Block, "cidr" | "pool" | "node" | "phase"> {
  /** The pod that owns this block of one static or sticky address. */
  pod?: string;
  addresses: Share;
}

/** `namespaces` is undefined where the caller may not list them. */
export function summarise(
  snapshot: Snapshot,
  installation: Installation,
  namespaces: Namespace[] | undefined,
  now: number,
): Status {
  const pools = snapshot.pools.toSorted(byPriority).map(summarisePool);
  const blocks = summariseBlocks(snapshot);
  const held = Map.groupBy(blocks, ({ node }) => node);
  const nodes = snapshot.nodes.toSorted(byName).map((node) => summariseNode(node, held.get(node.name) ?? []));
  const networks = snapshot.networks.toSorted(byName).map((network) => summariseNetwork(network, snapshot.pools));
  const rollouts = installation.workloads?.filter(({ isRollingOut }) => isRollingOut) ?? [];
  return {
    pools,
    networks,
    nodes,
    blocks,
    versions: { client: VERSION, controller: leaderIn(installation.leases, now)?.release },
    rollouts: rollouts.map(({ kind, name, desired, updated }) => ({ kind, name, desired, updated })),
    audited: auditedAmong(namespaces ?? []).sort(),
    encryption: summariseEncryption(snapshot),
    problems: [...findProblems(snapshot, installation, now), ...policyModeProblems(namespaces ?? [])],
    unchecked: [
      ...unseenIn(installation, snapshot.nodes),
      ...(namespaces ? [] : ["audit mode: these credentials may not list namespaces"]),
    ],
  };
}

/** The blocks in address order, each with the use that its node last reported. */
export function summariseBlocks({ blocks, nodes }: Snapshot): BlockSummary[] {
  const reported = new Map(
    nodes.flatMap((node) =>
      [node.report, ...networkReportsOf(node)]
        .flatMap((report) => report?.blocks ?? [])
        .map(({ cidr, used }) => [`${node.name} ${cidr}`, used] as const),
    ),
  );
  return blocks
    .toSorted((a, b) => Prefix.compare(a.cidr, b.cidr))
    .map(({ cidr, pool, node, phase, claim }) => ({
      cidr,
      pool,
      node,
      phase,
      pod: claim && keyOf({ namespace: claim.namespace, name: claim.pod }),
      addresses: { used: BigInt(cidr.isSingle ? 1 : (reported.get(`${node} ${cidr}`) ?? 0)), total: capacityOf(cidr) },
    }));
}

function summarisePool(pool: Pool): PoolSummary {
  const families = FAMILIES.flatMap((family) => {
    const cidrs = pool.status.cidrs.filter((cidr) => cidr.family === family);
    const counts = pool.status[familyKey(family)];
    if (cidrs.length === 0) return [];
    const [blocks, addresses] = [shareOf(counts?.blocks), shareOf(counts?.addresses)];
    return { family, cidrs, blockSize: blockSizeOf(pool, family), blocks, addresses };
  });
  const found = AddressSet.of(parseConfigured(pool.configured ?? "").map(({ cidr }) => cidr));
  const source = found.equals(AddressSet.of(askedRanges(pool))) ? pool.source : undefined;
  return { name: pool.name, state: pool.spec.state, source, families };
}

function summariseNetwork({ name, spec, problem, status }: NetworkWithStatus, pools: Pool[]): NetworkSummary {
  return {
    name,
    type: spec?.type,
    pool: pools.find((pool) => networkOf(pool) === name)?.name,
    ready: !problem && status?.conditions[0]?.status === "True",
    attachments: status?.attachments ?? 0,
  };
}

const byName = (a: { name: string }, b: { name: string }): number => (a.name < b.name ? -1 : 1);

function summariseNode({ name, report, internalIps, condition }: Node, blocks: BlockSummary[]): NodeSummary {
  return {
    name,
    addresses: report?.addresses.map(({ address }) => address) ?? internalIps,
    mode: report?.mode,
    version: report?.release,
    networkPolicy: report?.networkPolicy,
    ready: condition?.unavailable === false,
    blocks: blocks.map(({ cidr }) => cidr),
  };
}

function shareOf(counts: { used: string; total: string } | undefined): Share {
  const count = (text = ""): bigint => (/^\d{1,40}$/.test(text) ? BigInt(text) : 0n);
  return { used: count(counts?.used), total: count(counts?.total) };
}
