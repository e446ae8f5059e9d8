apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pcscf.metadata" (list . "" dict) | nindent 2 }}
data:
  pcscf.yaml: |
    {{- toYaml .Values.config | nindent 4 }}
  {{- with .Values.files }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
