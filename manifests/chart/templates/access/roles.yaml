apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: podwire-agent
  labels:
    app.kubernetes.io/name: podwire
rules:
  - apiGroups: [""]
    resources: [nodes, pods, namespaces]
    verbs: [get, list, watch]
  # This also writes annotations. The admission policy podwire-node-writes narrows it.
  - apiGroups: [""]
    resources: [nodes/status]
    verbs: [patch]
  - apiGroups: [podwire.io]
    resources: [addresspools, addressblocks, networks, bgppeers]
    verbs: [get, list, watch]
  # These two are watched only for a BGPPeer with loadBalancers.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch]
  - apiGroups: [policy.networking.k8s.io]
    resources: [clusternetworkpolicies]
    verbs: [get, list, watch]
  # To learn when that kind is installed or removed.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [clusternetworkpolicies.policy.networking.k8s.io]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: podwire-controller
  labels:
    app.kubernetes.io/name: podwire
rules:
  - apiGroups: [""]
    resources: [nodes, pods, namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [nodes/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  # These two, in kube-system, state the cluster's pod ranges.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kubeadm-config, kube-proxy]
    verbs: [get]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [servicecidrs]
    verbs: [get, list, watch]
  - apiGroups: [podwire.io]
    resources: [addresspools, addressblocks]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [podwire.io]
    resources: [addresspools/status, networks/status, bgppeers/status]
    verbs: [patch]
  - apiGroups: [podwire.io]
    resources: [bgppeers]
    verbs: [list, watch]
  # To keep a finalizer on a Network while it is in use.
  - apiGroups: [podwire.io]
    resources: [networks]
    verbs: [get, list, watch, update]
