{{- $home := .Release.Namespace }}
{{- range $role := list "agent" "controller" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: podwire-{{ $role }}
  namespace: {{ $home | quote }}
  labels: { app.kubernetes.io/name: podwire }
{{- range $kind := list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: podwire-{{ $role }}
  {{- if eq $kind "Role" }}
  namespace: {{ $home | quote }}
  {{- end }}
  labels: { app.kubernetes.io/name: podwire }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: podwire-{{ $role }} }
subjects:
  - { kind: ServiceAccount, name: podwire-{{ $role }}, namespace: {{ $home | quote }} }
{{- end }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: podwire-controller
  namespace: {{ $home | quote }}
  labels: { app.kubernetes.io/name: podwire }
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [podwire-controller], verbs: [get, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: podwire-agent
  namespace: {{ $home | quote }}
  labels: { app.kubernetes.io/name: podwire }
rules:
  - { apiGroups: [""], resources: [secrets], resourceNames: [podwire-bgp], verbs: [list, watch] }
