{{/*
Each of these takes (list $ ROLE), where ROLE is agent or controller. `helm upgrade --reuse-values` ignores this chart's
values.yaml, so every template must do without the values that the first release lacked.
*/}}

{{- define "podwire.labels" -}}
{ app.kubernetes.io/name: podwire, app.kubernetes.io/component: {{ last . }} }
{{- end }}

{{- define "podwire.podMetadata" -}}
{{- $role := index (first .).Values (last .) -}}
{{- $checksum := dict "checksum/config" ((first .).Values.config | toYaml | sha256sum) -}}
labels: {{ merge (include "podwire.labels" . | fromYaml) ($role.podLabels | default dict) | toJson }}
annotations: {{ merge $checksum ($role.podAnnotations | default dict) | toJson }}
{{- end }}

{{- define "podwire.pod" -}}
serviceAccountName: podwire-{{ last . }}
hostNetwork: true
enableServiceLinks: false
terminationGracePeriodSeconds: 10
{{- with (first .).Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with (index (first .).Values (last .)).affinity }}
affinity: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "podwire.container" -}}
{{- $root := first . -}}
{{- $image := $root.Values.image -}}
{{- $role := index $root.Values (last .) -}}
{{- $tagged := printf "%s:%s" $image.repository ($image.tag | default $root.Chart.AppVersion) -}}
{{- $host := $root.Values.listenHost | replace "::" "[::]" -}}
name: {{ last . }}
image: {{ list $tagged $image.digest | compact | join "@" | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
args:
  - {{ last . }}
  - --config=/etc/podwire/config.yaml
  - --listen={{ $host }}:{{ $role.port }}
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
