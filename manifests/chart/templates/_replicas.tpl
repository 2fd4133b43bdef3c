{{/*
The number of controllers. An upgrade runs no more than there are nodes, since a Pending replica would stall it before it
reached the running one. The first release's default of two, which --reuse-values keeps, does that on one node.
*/}}
{{- define "podwire.replicas" -}}
{{- $replicas := int (dig "replicas" 1 .Values.controller) }}
{{- if and .Release.IsUpgrade (gt $replicas 1) }}
  {{- with (lookup "v1" "Node" "" "").items }}
    {{- $replicas = min $replicas (len .) }}
  {{- end }}
{{- end }}
{{- $replicas }}
{{- end }}
