# Headless: its name resolves to the ready pods, and nothing rewrites the addresses that core.trusted checks.
apiVersion: v1
kind: Service
metadata:
  {{- include "pcscf.metadata" (list . "" (dict "app.kubernetes.io/component" "core")) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "pcscf.selector" . | nindent 4 }}
  ports:
    - {name: admin, protocol: TCP, port: {{ .Values.network.adminPort }}}
    {{- include "pcscf.ports" (list . "core") | nindent 4 }}
{{- if eq .Values.network.mode "service" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "pcscf.metadata" (list . "-access" (dict "app.kubernetes.io/component" "access")) | nindent 2 }}
  annotations: {{ toJson .Values.network.service.annotations }}
spec:
  type: LoadBalancer
  externalTrafficPolicy: {{ .Values.network.service.externalTrafficPolicy }}
  {{- with .Values.network.service.loadBalancerClass }}
  loadBalancerClass: {{ quote . }}
  {{- end }}
  # A phone's CANCEL and ACK must reach the pod that has its INVITE.
  sessionAffinity: ClientIP
  {{- include "pcscf.families" . | nindent 2 }}
  selector:
    {{- include "pcscf.selector" . | nindent 4 }}
  ports:
    {{- include "pcscf.ports" (list . "access") | nindent 4 }}
{{- end }}
