{{/* Each of these takes (list $ ROLE), where ROLE is agent or controller. */}}

{{- define "podwire.labels" -}}
{ app.kubernetes.io/name: podwire, app.kubernetes.io/component: {{ last . }} }
{{- end }}

{{- define "podwire.podMetadata" -}}
labels: {{ include "podwire.labels" . }}
annotations:
  checksum/config: {{ (first .).Values.config | toYaml | sha256sum | quote }}
{{- end }}

{{- define "podwire.pod" -}}
serviceAccountName: podwire-{{ last . }}
hostNetwork: true
enableServiceLinks: false
terminationGracePeriodSeconds: 10
{{- with (first .).Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "podwire.container" -}}
{{- $root := first . -}}
{{- $image := $root.Values.image -}}
{{- $role := index $root.Values (last .) -}}
name: {{ last . }}
image: {{ printf "%s:%s" $image.repository ($image.tag | default $root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
args:
  - {{ last . }}
  - --config=/etc/podwire/config.yaml
  - --listen={{ $root.Values.listenHost }}:{{ $role.port }}
  {{- if eq (last .) "agent" }}
  - --sysctl-dir=/host/proc/sys/net
  {{- end }}
ports:
  - { name: http, containerPort: {{ $role.port }} }
startupProbe:
  httpGet: { host: 127.0.0.1, port: http, path: /healthz }
  periodSeconds: 2
  failureThreshold: 150
livenessProbe:
  httpGet: { host: 127.0.0.1, port: http, path: /healthz }
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: { host: 127.0.0.1, port: http, path: /readyz }
  periodSeconds: 3
  timeoutSeconds: 3
resources: {{ toJson $role.resources }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}
