{{/*
Checks `config`, and gives its single values as JSON text under their documented keys. podwire ignores letter case, "-",
"_" and spaces in a key, which values.schema.json cannot express.
*/}}
{{- define "podwire.settings" -}}
{{- $kinds := .Files.Get "settings.yaml" | fromYaml }}
{{- $keys := dict }}
{{- range keys $kinds }}
  {{- $_ := set $keys (lower .) . }}
{{- end }}

{{- $spellings := dict }}
{{- $settings := dict }}
{{- range $typed, $value := .Values.config }}
  {{- $key := regexReplaceAll `[-_\s]` (lower $typed) "" | get $keys }}
  {{- if not $key }}
    {{- fail (printf "%q in config is not a setting; the settings are %s" $typed (keys $kinds | sortAlpha | join ", ")) }}
  {{- end }}
  {{- with get $spellings $key }}
    {{- fail (printf "config.%s repeats config.%s; keep one of them" $typed .) }}
  {{- end }}
  {{- $_ := set $spellings $key $typed }}

  {{- $kind := get $kinds $key }}
  {{- if kindIs "slice" $value }}
    {{- if ne (toString $kind) "list" }}
      {{- fail (printf "config.%s must be a single value, not a list" $typed) }}
    {{- end }}
  {{- else if not (kindIs "invalid" $value) }}
    {{- $text := toString $value | trim }}
    {{- if and $text (kindIs "slice" $kind) (not (has (lower $text) $kind)) }}
      {{- fail (printf "config.%s: %q is not one of %s" $typed $text (join ", " $kind)) }}
    {{- end }}
    {{- $_ := set $settings $key $text }}
  {{- end }}
{{- end }}
{{- toJson $settings }}
{{- end }}

{{/* Takes (list $ KEY DEFAULT), and gives the host's directory that the setting names, quoted. */}}
{{- define "podwire.directory" -}}
{{- $key := index . 1 }}
{{- $path := get (include "podwire.settings" (first .) | fromJson) $key | default (last .) }}
{{- if not (regexMatch "^/." $path) }}
  {{- fail (printf "config.%s: %q cannot be mounted; give an absolute path, such as %s" $key $path (last .)) }}
{{- end }}
{{- quote $path }}
{{- end }}
