apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pcscf.metadata" (list . "" dict) | nindent 2 }}
data:
  {{- include "pcscf.files" . | nindent 2 }}
