{{- $controller := list . "controller" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: podwire-controller
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "podwire.labels" $controller }}
spec:
  replicas: {{ include "podwire.replicas" . }}
  selector:
    matchLabels: {{ include "podwire.labels" $controller }}
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  template:
    metadata:
      {{- include "podwire.podMetadata" $controller | nindent 6 }}
    spec:
      {{- include "podwire.pod" $controller | nindent 6 }}
      priorityClassName: system-cluster-critical
      nodeSelector: {{ toJson .Values.controller.nodeSelector }}
      tolerations:
        {{- range .Values.controller.tolerations }}
        - {{ toJson . }}
        {{- end }}
        {{- /* Kubernetes goes by the first toleration that matches, so the values can override these. */}}
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15 }
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 60 }
      containers:
        - {{- include "podwire.container" $controller | nindent 10 }}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: config, mountPath: /etc/podwire, readOnly: true }
      volumes:
        - { name: config, configMap: { name: podwire } }
{{- if (.Values.controller.podDisruptionBudget).enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: podwire-controller
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "podwire.labels" $controller }}
spec:
  selector:
    matchLabels: {{ include "podwire.labels" $controller }}
  # Neither a lone replica nor a failing one holds up a drain.
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
{{- end }}
