{{- $name := dict "app.kubernetes.io/name" "podwire" }}
{{- if (.Values.podMonitor).enabled }}
{{- if eq .Values.listenHost "127.0.0.1" }}
{{- fail "podMonitor.enabled needs a port that Prometheus can reach; set listenHost to 0.0.0.0, or to :: if nodes' first addresses are IPv6" }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: podwire
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge dict (.Values.podMonitor.labels | default dict) $name | toJson }}
spec:
  selector:
    matchLabels: {{ toJson $name }}
  podMetricsEndpoints:
    - port: http
      {{- with .Values.podMonitor.interval }}
      interval: {{ quote . }}
      {{- end }}
      # The alerts know the agents by their job, and name a node by its instance.
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]
          replacement: podwire-$1
          targetLabel: job
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: instance
{{- end }}
{{- if (.Values.prometheusRule).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: podwire
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge dict (.Values.prometheusRule.labels | default dict) $name | toJson }}
spec:
  {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}
