{{- with include "pcscf.secrets" . }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "pcscf.metadata" (list $ "" dict) | nindent 2 }}
data:
  {{- trim . | nindent 2 }}
{{- end }}
