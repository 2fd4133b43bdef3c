import { NAMESPACES } from "../../api/index.ts";
import { readNamespace } from "../../api/namespace.ts";
import { readClusterPolicy, warningsOn } from "../../api/policy/cluster-policy.ts";
import { quoted } from "../../api/values.ts";
import { UsageError } from "../../config/usage-error.ts";
import { fetchStated, mismatchWarnings } from "../../manager/default-pool/stated.ts";
import type { Store } from "../../store/index.ts";
import { listClusterPolicies } from "../cluster/cluster-policies.ts";
import { readDaemons, readWorkloads } from "../cluster/daemons.ts";
import { ifPermitted, type List, withCluster } from "../cluster/listing.ts";
import { readRefusals } from "../cluster/refusals.ts";
import type { Access } from "../cluster/settings.ts";
import { readSnapshot } from "../cluster/snapshot.ts";
import { readBgp } from "./bgp.ts";
import { drawMaps, type RangeMap } from "./map.ts";
import { problemOf } from "./problems.ts";
import { readPodsToRestart } from "./restarts.ts";
import { type Status, summarise } from "./summary.ts";

export async function readStatus(list: List, store: Store): Promise<Status> {
  const [snapshot, stated, daemons, namespaces, clusterPolicies] = await Promise.all([
    readSnapshot(list),
    fetchStated(store),
    readDaemons(list),
    ifPermitted(list(NAMESPACES, readNamespace)),
    listClusterPolicies(list, readClusterPolicy),
  ]);
  const workloads = store.containers ? await readWorkloads(list, daemons.namespace) : [];
  const status = summarise(snapshot, { ...daemons, workloads }, namespaces?.items, Date.now());
  const mismatches = mismatchWarnings(stated, snapshot.pools).map(problemOf);
  const [restarts, refusals, bgp] = await Promise.all([
    readPodsToRestart(list, snapshot),
    readRefusals(list, snapshot.blocks),
    readBgp(list, snapshot),
  ]);
  const unseen = refusals ? [] : ["pods that cannot start: these credentials may not list Events and pods"];
  if (!clusterPolicies) unseen.push("ClusterNetworkPolicies: these credentials may not list them");
  const flaws = clusterPolicies?.flatMap(warningsOn).map(problemOf) ?? [];
  return {
    ...status,
    bgp: bgp.peers,
    problems: [...mismatches, ...status.problems, ...restarts, ...(refusals ?? []), ...flaws, ...bgp.problems],
    unchecked: [...status.unchecked, ...unseen, ...bgp.unchecked],
  };
}

export async function readMaps(access: Access, name: string | undefined): Promise<RangeMap[]> {
  const snapshot = await withCluster(access, readSnapshot);
  const pools = snapshot.pools.filter((pool) => name === undefined || pool.name === name.trim().toLowerCase());
  if (name !== undefined && pools.length === 0) {
    throw new UsageError(`there is no pool ${quoted(name)}; podwire status lists them`);
  }
  return drawMaps(pools, snapshot);
}
