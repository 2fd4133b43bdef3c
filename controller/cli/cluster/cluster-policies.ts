import type { StoredObject } from "../../api/object.ts";
import { CLUSTER_POLICY_VERSIONS, clusterPoliciesAt } from "../../api/policy/cluster-policy.ts";
import { StoreError } from "../../store/index.ts";
import type { List } from "./listing.ts";

/** The ClusterNetworkPolicies, in the best version that has any. Undefined where the caller may not list them. */
export async function listClusterPolicies<T>(list: List, read: (object: StoredObject) => T): Promise<T[] | undefined> {
  for (const version of CLUSTER_POLICY_VERSIONS) {
    try {
      const { items } = await list(clusterPoliciesAt(version), read);
      if (items.length > 0) return items;
    } catch (error) {
      if (error instanceof StoreError && error.failure === "refused") return undefined;
      if (!(error instanceof StoreError) || error.failure !== "missing") throw error;
    }
  }
  return [];
}
