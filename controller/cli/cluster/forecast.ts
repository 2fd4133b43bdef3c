// A dry run of the controller's plan on a snapshot. Pods are left out: a cluster may have too many.

import { NODES } from "../../api/index.ts";
import type { Warning } from "../../api/warning.ts";
import { planNetworks } from "../../manager/networks/plan.ts";
import { type Cluster, withoutNetworks } from "../../manager/plan/cluster.ts";
import { plan } from "../../manager/plan/plan.ts";
import type { HeldRange } from "../../manager/plan/restore.ts";
import { type Snapshot, unreadableRanges } from "./snapshot.ts";

export interface Forecast {
  /** The plan's warnings. Those about a Network itself are left out, since its status has them. */
  warnings: Warning[];
  held: HeldRange[];
}

export function forecast(snapshot: Snapshot, now: number): Forecast {
  const { pools, blocks, nodes, networks, serviceRanges } = snapshot;
  const none = new Map<string, never>();
  const cluster: Cluster = {
    pools,
    blocks,
    unreadable: unreadableRanges(snapshot),
    nodes: new Map(nodes.map((node) => [node.name, node])),
    namespaces: none,
    claimingPods: undefined,
    statefulSets: none,
    serviceRanges,
  };
  const options = { now, quarantineMs: Number.POSITIVE_INFINITY, newLeaseId: () => "" };
  const { warnings, held } = plan(withoutNetworks(cluster), options);
  if (networks.length === 0) return { warnings, held };
  const { leases } = planNetworks(networks, cluster, options);
  return {
    warnings: [...warnings, ...leases.warnings.filter(({ about }) => about.kind === NODES.kind)],
    held: [...held, ...leases.held],
  };
}
