{{- with dig "coreService" dict .Values.network }}
{{- if .type }}
# The address in config.core.advertise. It outlasts any pod, so the PSAP can still reach a call that a pod before it set up.
apiVersion: v1
kind: Service
metadata:
  {{- include "pcscf.metadata" (list $ "-core" (dict "app.kubernetes.io/component" "core-address")) | nindent 2 }}
  annotations:
    # Calls need it after a rollback to a revision without it.
    helm.sh/resource-policy: keep
    # So that it can be applied ahead of an upgrade, which then adopts it.
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
    {{- with .annotations }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  type: {{ .type }}
  {{- if eq .type "LoadBalancer" }}
  # core.trusted checks the source address.
  externalTrafficPolicy: Local
  {{- with .loadBalancerClass }}
  loadBalancerClass: {{ quote . }}
  {{- end }}
  {{- else }}
  clusterIPs: {{ include "pcscf.coreAddresses" $ }}
  clusterIP: {{ include "pcscf.coreAddresses" $ | fromJsonArray | first | quote }}
  {{- end }}
  {{- include "pcscf.families" $ | nindent 2 }}
  selector:
    {{- include "pcscf.selector" $ | nindent 4 }}
  ports:
    {{- include "pcscf.ports" (list $ "core") | nindent 4 }}
    {{- with include "pcscf.locationPort" $ }}
    - {name: location, protocol: TCP, port: {{ . }}}
    {{- end }}
{{- end }}
{{- end }}
