apiVersion: v1
kind: ConfigMap
metadata:
  name: podwire
  namespace: {{ .Release.Namespace | quote }}
  labels: { app.kubernetes.io/name: podwire }
data:
  config.yaml: {{ .Values.config | toYaml | quote }}
