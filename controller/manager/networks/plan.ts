// Plans the Networks' pools, leases and status from their specs and the nodes' reports.

import { NETWORKS, NODES } from "../../api/index.ts";
import { type Network, subnetsOf } from "../../api/network.ts";
import { isOfNetwork, numberOfPool, poolName } from "../../api/network-number.ts";
import {
  isAwaitingAcceptance,
  NUMBERS,
  networkNamedBy,
  poolOfNetwork,
  poolSpecFor,
  signatureOf,
  whyNotAccepted,
} from "../../api/network-pool.ts";
import { networkReportsOf } from "../../api/network-report.ts";
import { isSame } from "../../api/parse.ts";
import { askedRanges, type Pool, readPool } from "../../api/pool.ts";
import { warning } from "../../api/warning.ts";
import type { Cluster, PlanOptions } from "../plan/cluster.ts";
import { type Plan, planLeases } from "../plan/plan.ts";
import { vetReports } from "../plan/vet.ts";
import { planWire } from "./wires.ts";

export interface NetworkStatus {
  network: Network;
  number?: number;
  attachments: number;
  /** Whether a node still has, or is about to have, an attachment. */
  inUse: boolean;
  /** Why it is not ready. */
  problem?: string;
}

export interface NetworkPlan {
  /** The plan for the blocks and the status of the Networks' pools. */
  leases: Plan;
  pools: { name: string; signature: string; spec: object; exists: boolean }[];
  /** Pools that nothing uses any more. */
  orphans: Pool[];
  statuses: NetworkStatus[];
}

/**
 * The most numbers without a pool that a node's report may reserve. A node that lists more reserves none in a shortage.
 */
const MAX_STRAY_NUMBERS = 64;

const NO_BLOCK = "every block of spec.pool holds an exclusion or a next hop; raise spec.pool.blockSize, or move those";

const hasNoBlock = (pool?: Pool): boolean =>
  [pool?.status.ipv4, pool?.status.ipv6].some((usage) => usage?.blocks.total === "0");

export function planNetworks(networks: Network[], seen: Cluster, options: PlanOptions): NetworkPlan {
  const cluster = vetReports(seen);
  const pools = cluster.pools.filter(isOfNetwork);
  const blocks = Map.groupBy(cluster.blocks, ({ pool }) => numberOfPool(pool));
  const reports = Map.groupBy(
    [...cluster.nodes.values()].flatMap((node) => networkReportsOf(node).map((entry) => ({ node, entry }))),
    ({ entry }) => entry.number,
  );
  const served = networks.map((network) => ({ network, pool: poolOfNetwork(network, pools) }));
  const leases = leasesOf(served, cluster, options);
  const result: NetworkPlan = { leases, pools: [], orphans: [], statuses: [] };
  const claimed = new Set(pools.map(({ name }) => numberOfPool(name)));
  const hoarders = new Set(
    [...cluster.nodes.values()].filter(
      (node) => networkReportsOf(node).filter(({ number }) => !claimed.has(number)).length > MAX_STRAY_NUMBERS,
    ),
  );
  for (const node of hoarders) {
    const what = `the node reports over ${MAX_STRAY_NUMBERS} Networks that do not exist`;
    const message = `${what}, so their numbers may go to new ones; check the node and its agent`;
    leases.warnings.push(warning(NODES, node, "TooManyNetworks", message));
  }

  /**
   * Picks a Network's number. It avoids one that a node still reports for another Network, whose tunnel may still
   * exist.
   */
  function numberFor({ name }: Network): number | undefined {
    const free = NUMBERS.filter((number) => !claimed.has(number));
    const lost = free.find((number) => reports.get(number)?.every(({ entry }) => entry.name === name));
    const unleased = free.filter((number) => !blocks.has(number));
    return (
      lost ??
      unleased.find((number) => !reports.has(number)) ??
      unleased.find((number) => reports.get(number)?.every(({ node }) => hoarders.has(node)))
    );
  }

  for (const { network, pool } of served) {
    const { name, spec } = network;
    const number = pool?.number ?? (spec && !network.deleting ? numberFor(network) : undefined);
    const own = number
      ? (reports.get(number) ?? [])
      : [...reports.values()].flat().filter(({ entry }) => entry.name === name);
    if (spec && number) {
      claimed.add(number);
      const wanted = JSON.parse(JSON.stringify(poolSpecFor(spec, number)));
      const read = readPool({ metadata: { name }, spec: wanted });
      if (!pool || (!network.problem && !isSame(pool.spec, read.spec))) {
        result.pools.push({ name: poolName(number), signature: signatureOf(name, spec), spec: wanted, exists: !!pool });
      }
    }
    if (spec?.type === "wire" && pool?.status.cidrs.length) {
      const wire = { spec, number: pool.number, blocks: blocks.get(pool.number) ?? [], reports: own };
      const { created, changed } = planWire(wire, cluster.nodes, options);
      leases.created.push(...created);
      leases.changed.push(...changed);
    }
    const troubled = own.find(({ entry }) => entry.problem);
    const portNode = spec?.port?.node;
    const problem =
      network.problem ??
      (network.deleting ? "it is being deleted, and waits for its attachments to go" : undefined) ??
      (number ? whyNotAccepted(pool) : `all ${NUMBERS.length} numbers are taken; delete another Network`) ??
      (spec?.type !== "wire" && hasNoBlock(pool) ? NO_BLOCK : undefined) ??
      (portNode && !cluster.nodes.get(portNode)
        ? `spec.port names node ${portNode}, which does not exist`
        : undefined) ??
      (troubled && `on node ${troubled.node.name}, ${troubled.entry.problem}`);
    const attachments = own.reduce((sum, { entry }) => sum + entry.attachments, 0);
    const inUse = attachments > 0 || own.some(({ entry }) => entry.member);
    result.statuses.push({ network, number: pool?.number, attachments, inUse, problem });
    const isPending = !network.problem && number !== undefined && isAwaitingAcceptance(pool);
    if (problem && !isPending && !network.deleting)
      leases.warnings.push(warning(NETWORKS, network, "NotReady", problem));
  }

  // A Network that cannot be read keeps what it had.
  const unread = networks.flatMap(({ name, spec }) => (spec ? [] : name));
  const kept = [
    ...served.map(({ pool }) => pool?.name),
    ...result.pools.map(({ name }) => name),
    ...pools.flatMap((pool) => (unread.includes(networkNamedBy(pool) ?? "") ? pool.name : [])),
  ];
  for (const number of claimed.union(new Set(blocks.keys()))) {
    if (!number || kept.includes(poolName(number)) || reports.has(number)) continue;
    const left = blocks.get(number) ?? [];
    leases.changed.push(...left.map((before) => ({ before })));
    if (left.length === 0) result.orphans.push(...pools.filter(({ name }) => name === poolName(number)));
  }
  return result;
}

/** Plans the leases of the Networks' pools. All else in the cluster is a range to keep clear of. */
function leasesOf(served: { network: Network; pool?: Pool }[], cluster: Cluster, options: PlanOptions): Plan {
  const pools = served.flatMap(({ pool }) => pool ?? []);
  const leased = served.flatMap(({ network, pool }) => (pool && network.spec?.type !== "wire" ? pool.name : []));
  const others = cluster.pools.filter(({ name }) => !pools.some((pool) => pool.name === name));
  const otherPools = new Map(
    others.map((pool) => {
      // The default network's pools come first even where they have yet to be accepted.
      const asked = isOfNetwork(pool) ? [] : askedRanges(pool);
      return [pool.name, [...pool.status.cidrs, ...asked]];
    }),
  );
  const own = cluster.blocks.filter(({ pool }) => leased.includes(pool ?? ""));
  const subnets = served.flatMap(({ network }) => (network.spec ? subnetsOf(network.spec) : []));
  const foreign = cluster.blocks.filter(
    ({ pool, cidr }) => !leased.includes(pool ?? "") && subnets.some((subnet) => subnet.overlaps(cidr)),
  );
  // Pods may still live in a block whose pool is gone.
  for (const { pool = "", cidr } of foreign.filter((block) => !isOfNetwork(block))) {
    otherPools.set(pool, [...(otherPools.get(pool) ?? []), cidr]);
  }

  const unreadable = [...cluster.unreadable, ...foreign.map(({ cidr }) => cidr)];
  return planLeases({ ...cluster, pools, blocks: own, unreadable, otherPools, claimingPods: new Map() }, options)
    .result;
}
