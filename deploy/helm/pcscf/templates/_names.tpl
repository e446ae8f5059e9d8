{{/* Short enough for the suffixes that a StatefulSet adds to its pods' labels. A Service's name has no dots. */}}
{{- define "pcscf.name" -}}
{{- contains "pcscf" .Release.Name | ternary .Release.Name (printf "%s-pcscf" .Release.Name) | replace "." "-" | trunc 52 | trimSuffix "-" -}}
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

{{/* The labels of a hook's pod, which no Service or budget may take for a node. Takes the root context and the hook's name. */}}
{{- define "pcscf.hookSelector" -}}
app.kubernetes.io/name: pcscf-{{ index . 1 }}
app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
{{- end -}}
