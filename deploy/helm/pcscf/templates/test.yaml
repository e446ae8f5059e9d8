{{- $name := include "pcscf.name" . }}
{{- $replicas := int .Values.replicas }}
{{- $secret := .Values.secrets.existingSecret | default $name }}
{{- range $i := until $replicas }}
{{- $own := printf "%s-%d.%s" $name $i $name }}
{{- $next := printf "%s-%d.%s" $name (mod (add1 $i) $replicas) $name }}
---
# helm test: a test call through one pod, and its callback through the next, which shows that they share their records.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test-{{ $i }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "pcscf.hookLabels" (list $ "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
    {{- include "pcscf.noMesh" $ | nindent 4 }}
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 180
  {{- if eq $.Values.network.mode "host" }}
  # The cluster's network may rewrite the source address of what a pod sends to a Kubernetes node.
  hostNetwork: true
  dnsPolicy: ClusterFirstWithHostNet
  {{- end }}
  {{- include "pcscf.placement" $ | nindent 2 }}
  securityContext:
    {{- include "pcscf.podSecurity" false | nindent 4 }}
  containers:
    - name: pcscf
      {{- include "pcscf.container" (list $ list) | nindent 6 }}
      args:
        - call
        - --pcscf=udp://{{ $own }}:{{ $.Values.network.access.port }}
        - --call-back-through=udp://{{ $next }}:{{ $.Values.network.core.port }}
        - --admin={{ $next }}:{{ $.Values.network.adminPort }}
        {{- range dig "test" "flags" list $.Values.AsMap }}
        - {{ quote . }}
        {{- end }}
      env:
        - name: PCSCF_ADMIN_TOKEN
          valueFrom:
            secretKeyRef: {name: {{ quote $secret }}, key: admin-token, optional: true}
      resources:
        {{- include "pcscf.hookResources" $ | nindent 8 }}
{{- end }}
