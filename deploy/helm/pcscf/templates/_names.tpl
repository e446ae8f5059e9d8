{{/* Short enough for the suffixes that a StatefulSet adds to its pods' labels. */}}
{{- define "pcscf.name" -}}
{{- contains "pcscf" .Release.Name | ternary .Release.Name (printf "%s-pcscf" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "pcscf.selector" -}}
app.kubernetes.io/name: pcscf
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes the root context, a suffix for the name, and further labels. */}}
{{- define "pcscf.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "pcscf.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- $own := include "pcscf.selector" $root | fromYaml }}
  {{- $_ := set $own "app.kubernetes.io/managed-by" $root.Release.Service }}
  {{- merge $own (index . 2) | toYaml | nindent 2 }}
{{- end -}}
