apiVersion: v1
kind: ServiceAccount
metadata:
  name: podwire-agent
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: podwire-agent
  labels:
    app.kubernetes.io/name: podwire
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: podwire-agent }
subjects:
  - { kind: ServiceAccount, name: podwire-agent, namespace: kube-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: podwire-agent
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: podwire-agent }
subjects:
  - { kind: ServiceAccount, name: podwire-agent, namespace: kube-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: podwire-agent
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
rules:
  # The passwords of BGP sessions.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [podwire-bgp]
    verbs: [list, watch]
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: podwire-controller
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: podwire-controller
  labels:
    app.kubernetes.io/name: podwire
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: podwire-controller }
subjects:
  - { kind: ServiceAccount, name: podwire-controller, namespace: kube-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: podwire-controller
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: podwire-controller }
subjects:
  - { kind: ServiceAccount, name: podwire-controller, namespace: kube-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: podwire-controller
  namespace: kube-system
  labels:
    app.kubernetes.io/name: podwire
rules:
  # RBAC cannot limit creation by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [podwire-controller]
    verbs: [get, update]
