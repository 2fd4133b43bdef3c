// The objects that podwire stores or reads, each with one schema, and pure functions on them. It imports only shared
// and the plugin's contracts. This file names the kinds.
import type { Kind } from "./object.ts";

export const POOLS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "AddressPool", plural: "addresspools" };
export const BLOCKS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "AddressBlock", plural: "addressblocks" };
export const NETWORKS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "Network", plural: "networks" };
export const BGP_PEERS: Kind = { apiVersion: "podwire.io/v1alpha1", kind: "BGPPeer", plural: "bgppeers" };
export const NODES: Kind = { apiVersion: "v1", kind: "Node", plural: "nodes" };
export const PODS: Kind = { apiVersion: "v1", kind: "Pod", plural: "pods" };
export const NAMESPACES: Kind = { apiVersion: "v1", kind: "Namespace", plural: "namespaces" };
export const CONFIG_MAPS: Kind = { apiVersion: "v1", kind: "ConfigMap", plural: "configmaps" };
export const SECRETS: Kind = { apiVersion: "v1", kind: "Secret", plural: "secrets" };
export const STATEFUL_SETS: Kind = { apiVersion: "apps/v1", kind: "StatefulSet", plural: "statefulsets" };
export const SERVICE_CIDRS: Kind = { apiVersion: "networking.k8s.io/v1", kind: "ServiceCIDR", plural: "servicecidrs" };
export const CRDS: Kind = {
  apiVersion: "apiextensions.k8s.io/v1",
  kind: "CustomResourceDefinition",
  plural: "customresourcedefinitions",
};

export const EVENTS: Kind = { apiVersion: "v1", kind: "Event", plural: "events" };
