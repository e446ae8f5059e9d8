{{/* What the nodes' pods have in common with those of the hooks. */}}

{{- define "pcscf.placement" -}}
automountServiceAccountToken: false
# Their variables would start with PCSCF_, like settings.
enableServiceLinks: false
{{- with .Values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
{{- end -}}

{{/* Takes whether the process runs as root. */}}
{{- define "pcscf.podSecurity" -}}
runAsNonRoot: {{ not . }}
runAsUser: {{ . | ternary 0 65532 }}
runAsGroup: 65532
fsGroup: 65532
# Or each start would open the call records to the group.
fsGroupChangePolicy: OnRootMismatch
seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* Takes the root context, and the capabilities to add. */}}
{{- define "pcscf.container" -}}
{{- $image := (index . 0).Values.image -}}
image: "{{ $image.repository }}:{{ $image.tag }}"
imagePullPolicy: {{ $image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
    {{- with index . 1 }}
    add: {{ toJson . }}
    {{- end }}
{{- end -}}

{{- define "pcscf.mounts" -}}
# The directory, not a subPath, which would never see an update.
- {name: config, mountPath: /etc/pcscf, readOnly: true}
{{- range $i, $name := .Values.secrets.mounts }}
- {name: secret-{{ $i }}, mountPath: /etc/pcscf-secrets/{{ $name }}, readOnly: true}
{{- end }}
{{- end -}}

{{/* Takes the root context, and the suffix of the ConfigMap's name. */}}
{{- define "pcscf.volumes" -}}
- name: config
  configMap: {name: {{ include "pcscf.name" (index . 0) }}{{ index . 1 }}}
{{- range $i, $name := (index . 0).Values.secrets.mounts }}
- name: secret-{{ $i }}
  secret: {secretName: {{ quote $name }}, defaultMode: 288} # 0440
{{- end }}
{{- end -}}

{{/* Takes the root context and the hook's name. A mesh's proxy would keep the pod from ending. */}}
{{- define "pcscf.hookLabels" -}}
{{- $root := index . 0 -}}
{{- merge (include "pcscf.hookSelector" . | fromYaml) (include "pcscf.noMesh" $root | fromYaml) $root.Values.podLabels | toYaml -}}
{{- end -}}

{{/* So little that a hook finds room beside a node, and yet a node's own limits, which its tables may need. */}}
{{- define "pcscf.hookResources" -}}
requests: {cpu: 10m, memory: 32Mi}
limits: {{ .Values.resources.limits | default dict | toJson }}
{{- end -}}
