{{- define "pcscf.checkMetadata" -}}
{{ include "pcscf.metadata" (list . "-check" dict) }}
annotations:
  helm.sh/hook: pre-upgrade
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end -}}

{{- if dig "check" "enabled" true .Values.AsMap }}
# Before an upgrade changes anything, the new image checks the new files, with the variables and secrets that it will have.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pcscf.checkMetadata" . | nindent 2 }}
    helm.sh/hook-weight: "-1"
data:
  {{- include "pcscf.files" . | nindent 2 }}
{{- with include "pcscf.secrets" . }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "pcscf.checkMetadata" $ | nindent 2 }}
    helm.sh/hook-weight: "-1"
data:
  {{- trim . | nindent 2 }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "pcscf.checkMetadata" . | nindent 2 }}
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  # An image that cannot be pulled, or a Secret that is missing, fails the upgrade too.
  activeDeadlineSeconds: {{ dig "check" "timeoutSeconds" 120 .Values.AsMap }}
  template:
    metadata:
      labels:
        {{- include "pcscf.hookLabels" (list . "check") | nindent 8 }}
      annotations:
        {{- include "pcscf.noMesh" . | nindent 8 }}
    spec:
      restartPolicy: Never
      {{- include "pcscf.placement" . | nindent 6 }}
      securityContext:
        {{- include "pcscf.podSecurity" false | nindent 8 }}
      containers:
        - name: pcscf
          {{- include "pcscf.container" (list . list) | nindent 10 }}
          args: [check, --config, /etc/pcscf/pcscf.yaml]
          env:
            - name: POD_NAME
              value: {{ include "pcscf.name" . }}-0
            {{- include "pcscf.environment" (list . "-check") | trim | nindent 12 }}
          resources:
            {{- include "pcscf.hookResources" . | nindent 12 }}
          volumeMounts:
            {{- include "pcscf.mounts" . | nindent 12 }}
      volumes:
        {{- include "pcscf.volumes" (list . "-check") | nindent 8 }}
{{- end }}
