{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "pcscf.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  # The alerts expect job="pcscf", whatever the release is called.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "pcscf.selector" . | nindent 6 }}
      app.kubernetes.io/component: core
  endpoints:
    - port: admin
      interval: {{ .Values.serviceMonitor.interval }}
      # The series have a label "service" of their own, which the target's must not displace.
      honorLabels: true
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance}
{{- end }}
