{{- with dig "networkPolicy" "phones" list .Values.AsMap }}
{{- $pools := dict "0.0.0.0/0" list "::/0" list }}
{{- range . }}
{{- $all := contains ":" . | ternary "::/0" "0.0.0.0/0" }}
{{- $_ := append (get $pools $all) . | set $pools $all }}
{{- end }}
# It names whom to keep out, not whom to let in: an E-CSCF or a PSAP that a list had missed would cost calls.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "pcscf.metadata" (list $ "" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "pcscf.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        {{- range include "pcscf.ports" (list $ "access") | fromYamlArray }}
        - {protocol: {{ .protocol }}, port: {{ .port }}}
        {{- end }}
    - from:
        # Some network plug-ins match no pod by an ipBlock.
        - namespaceSelector: {}
        {{- range $all, $phones := $pools }}
        - ipBlock: {cidr: {{ quote $all }}, except: {{ toJson $phones }}}
        {{- end }}
{{- end }}
