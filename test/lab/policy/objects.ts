// Kubernetes objects for the policy tests, written as a user would write them.

import { CRDS, PODS } from "../../../controller/api/index.ts";
import type { Kind, StoredObject } from "../../../controller/api/object.ts";
import { CLUSTER_POLICY_CRD, clusterPoliciesAt } from "../../../controller/api/policy/cluster-policy.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import type { Store } from "../../../controller/store/index.ts";
import type { AgentHost, PodOptions } from "../../support/agent.ts";
import { echoServer } from "../../support/traffic.ts";

export const policy = (namespace: string, name: string, spec: object) => ({
  apiVersion: "networking.k8s.io/v1",
  kind: "NetworkPolicy",
  metadata: { namespace, name },
  spec: { podSelector: {}, ...spec },
});

export const app = (name: string) => ({ matchLabels: { app: name } });

export const DENY_ALL = { policyTypes: ["Ingress", "Egress"] };

/** Creates the object, or replaces all of it but its status. */
export async function put(store: Store, kind: Kind, object: StoredObject): Promise<void> {
  const old = await store.get(kind, object.metadata);
  if (old) await store.replace(kind, { ...object, metadata: { ...old.metadata, ...object.metadata } });
  else await store.create(kind, object);
}

export async function remove(store: Store, kind: Kind, namespace: string | undefined, name: string): Promise<void> {
  const old = await store.get(kind, { namespace, name });
  if (old) await store.delete(kind, old.metadata, String(old.metadata.resourceVersion));
}

export const putPolicy = (store: Store, ...args: Parameters<typeof policy>) =>
  put(store, NETWORK_POLICIES, policy(...args));

export type LabPod = Awaited<ReturnType<typeof startPod>>;

/** Does what a kubelet does: the object comes first, then ADD, then the status. Its label `app` is its name. */
export async function startPod(store: Store, node: AgentHost, namespace: string, name: string, options?: PodOptions) {
  const describe = (labels: Record<string, string>, ports: object[] = []) =>
    put(store, PODS, { metadata: { namespace, name, labels }, spec: { nodeName: node.name, containers: [{ ports }] } });
  await describe({ app: name });
  const pod = await node.addPod(name, { namespace, ...options });
  await store.patch(PODS, { namespace, name }, { status: { podIPs: pod.addresses.map((ip) => ({ ip })) } });
  await echoServer(pod);
  return Object.assign(pod, { node, ref: { namespace, name }, describe });
}

export const CLUSTER_POLICIES = clusterPoliciesAt("v1beta1");

export const clusterPolicy = (name: string, spec: object) => ({
  apiVersion: CLUSTER_POLICIES.apiVersion,
  kind: CLUSTER_POLICIES.kind,
  metadata: { name },
  spec: { tier: "Admin", priority: 10, ...spec },
});

export const putClusterPolicy = (store: Store, name: string, spec: object) =>
  put(store, CLUSTER_POLICIES, clusterPolicy(name, spec));

/** Writes what agents read of the CRD. */
export async function defineClusterPolicies(store: Store): Promise<void> {
  const metadata = { name: CLUSTER_POLICY_CRD };
  await put(store, CRDS, { metadata, spec: { versions: [{ name: "v1beta1", served: true }] } });
  await store.patch(CRDS, metadata, { status: { conditions: [{ type: "Established", status: "True" }] } });
}
