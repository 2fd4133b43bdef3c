import type { Subject } from "../runtime/events.ts";
import type { Kind } from "../store/index.ts";

export const POOLS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "AddressPool", plural: "addresspools" };
export const BLOCKS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "AddressBlock", plural: "addressblocks" };
export const NETWORKS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "Network", plural: "networks" };
export const NODES: Kind = { apiVersion: "v1", kind: "Node", plural: "nodes" };
export const PODS: Kind = { apiVersion: "v1", kind: "Pod", plural: "pods" };
export const NAMESPACES: Kind = { apiVersion: "v1", kind: "Namespace", plural: "namespaces" };
export const STATEFUL_SETS: Kind = { apiVersion: "apps/v1", kind: "StatefulSet", plural: "statefulsets" };
export const SERVICE_CIDRS: Kind = { apiVersion: "networking.k8s.io/v1", kind: "ServiceCIDR", plural: "servicecidrs" };

/** Something for an operator to know, to be recorded as an Event. */
export interface Warning {
  about: Subject;
  reason: string;
  message: string;
}

export function warning(
  { apiVersion, kind }: Kind,
  { name, namespace, uid }: { name: string; namespace?: string; uid?: string },
  reason: string,
  message: string,
): Warning {
  return { about: { apiVersion, kind, name, namespace, uid }, reason, message };
}
