import * as z from "zod/mini";
import { PODS } from "../../api/index.ts";
import type { StoredObject } from "../../api/object.ts";
import { parsePod } from "../../api/pod.ts";
import { quoted } from "../../api/values.ts";
import { UsageError } from "../../config/usage-error.ts";
import { fetchStated, mismatchWarnings } from "../../manager/default-pool/stated.ts";
import { LEASE_NAME, LEASES } from "../../runtime/lease.ts";
import { ifPermitted, withCluster } from "../cluster/listing.ts";
import { readRefusals } from "../cluster/refusals.ts";
import type { Access } from "../cluster/settings.ts";
import { readSnapshot } from "../cluster/snapshot.ts";
import { drawMaps, type RangeMap } from "./map.ts";
import { type Leadership, problemOf, type UnreadyAgent } from "./problems.ts";
import { readPodsToRestart } from "./restarts.ts";
import { type Status, summarise } from "./summary.ts";

const leaseSchema = z.object({ holderIdentity: z.string().check(z.minLength(1)), renewTime: z.string() });

export function readStatus(access: Access): Promise<Status> {
  return withCluster(access, async (list, store) => {
    const [snapshot, stated, leases] = await Promise.all([
      readSnapshot(list),
      fetchStated(store),
      ifPermitted(list(LEASES, readLeadership, { "metadata.name": LEASE_NAME })),
    ]);
    // The controller's Lease lies in the namespace that podwire was installed in.
    const namespace = leases?.items[0]?.namespace ?? "kube-system";
    const unready = await ifPermitted(list(PODS, readUnreadyAgent, { "metadata.namespace": namespace }));
    const status = summarise(snapshot, { leases: leases?.items, unready: unready?.items ?? [] }, Date.now());
    const mismatches = mismatchWarnings(stated, snapshot.pools).map(problemOf);
    const ofPods = await Promise.all([readPodsToRestart(list, snapshot), readRefusals(list, snapshot.blocks)]);
    return { ...status, problems: [...mismatches, ...status.problems, ...ofPods.flat()] };
  });
}

export async function readMaps(access: Access, name: string | undefined): Promise<RangeMap[]> {
  const snapshot = await withCluster(access, readSnapshot);
  const pools = snapshot.pools.filter((pool) => name === undefined || pool.name === name.trim().toLowerCase());
  if (name !== undefined && pools.length === 0) {
    throw new UsageError(`there is no pool ${quoted(name)}; podwire status lists them`);
  }
  return drawMaps(pools, snapshot);
}

function readLeadership({ metadata, spec }: StoredObject): Leadership {
  const held = leaseSchema.safeParse(spec).data;
  return { namespace: metadata.namespace, renewedAt: held && Date.parse(held.renewTime) };
}

function readUnreadyAgent(pod: StoredObject): UnreadyAgent | undefined {
  const { name, namespace, labels = {} } = pod.metadata;
  const isAgent = labels["app.kubernetes.io/name"] === "podwire" && labels["app.kubernetes.io/component"] === "agent";
  if (!isAgent) return undefined;
  const { node, isReady } = parsePod(pod);
  return isReady || !node ? undefined : { name, namespace, node };
}
