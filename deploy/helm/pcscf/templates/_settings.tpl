{{/* The ports of one side. Takes the root context and the side. */}}
{{- define "pcscf.ports" -}}
{{- $values := (index . 0).Values -}}
{{- $side := index . 1 -}}
{{- $ports := get $values.network $side -}}
- {name: {{ $side }}-udp, protocol: UDP, port: {{ $ports.port }}}
- {name: {{ $side }}-tcp, protocol: TCP, port: {{ $ports.port }}}
{{- if dig $side "tls" "cert" "" $values.config }}
- {name: {{ $side }}-tls, protocol: TCP, port: {{ $ports.tlsPort }}}
{{- end }}
{{- end -}}

{{/* The listeners of one side. Takes the same. */}}
{{- define "pcscf.listen" -}}
{{- $urls := list -}}
{{- range $family := (index . 0).Values.network.ipFamilies -}}
{{- range include "pcscf.ports" $ | fromYamlArray -}}
{{- $urls = printf "%s://%s:%d" (splitList "-" .name | last) (eq $family "IPv4" | ternary "0.0.0.0" "[::]") (int .port) | append $urls -}}
{{- end -}}
{{- end -}}
{{- join "," $urls -}}
{{- end -}}

{{- define "pcscf.families" -}}
ipFamilyPolicy: {{ len .Values.network.ipFamilies | eq 1 | ternary "SingleStack" "RequireDualStack" }}
ipFamilies: {{ toJson .Values.network.ipFamilies }}
{{- end -}}

{{/* config.core.advertise as a JSON list, though it may be written as text with commas. */}}
{{- define "pcscf.coreAddresses" -}}
{{- $given := .Values.config.core.advertise | default list -}}
{{- if kindIs "string" $given }}{{ $given = nospace $given | splitList "," }}{{ end -}}
{{- toJson $given -}}
{{- end -}}

{{/* Each secret's configuration key, its key in a Secret, and its name under the value secrets. */}}
{{- define "pcscf.secretKeys" -}}
- {setting: node.secret, key: node-secret, value: nodeSecret}
- {setting: node.previous_secrets, key: previous-secrets, value: previousSecrets}
- {setting: redis.url, key: redis-url, value: redisURL}
- {setting: redis.password, key: redis-password, value: redisPassword}
- {setting: redis.sentinel_password, key: sentinel-password, value: sentinelPassword}
- {setting: admin.token, key: admin-token, value: adminToken}
- {setting: hep.password, key: hep-password, value: hepPassword}
{{- end -}}

{{/* The content of the chart's own Secret. */}}
{{- define "pcscf.secrets" -}}
{{- range $secret := include "pcscf.secretKeys" . | fromYamlArray -}}
{{- with get $.Values.secrets $secret.value }}
{{ $secret.key }}: {{ kindIs "string" . | ternary . (toJson .) | b64enc | quote }}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Changes with every setting but those known to be reloaded, so that only they spare the pods a restart. */}}
{{- define "pcscf.restartChecksum" -}}
{{- $config := omit .Values.config "emergency" "home" "callback" -}}
{{- $_ := set $config "access" (omit ($config.access | default dict) "emergency_ranges") -}}
{{- $_ = set $config "core" (omit $config.core "ecscf" "icscf" "trusted") -}}
{{- $rx := $config.rx | default dict -}}
{{- $_ = set $config "rx" (merge (dict "on" (not (empty $rx.peers))) (omit $rx "peers" "timeout" "watchdog")) -}}
{{- print (toJson $config) (toJson .Values.files) (include "pcscf.secrets" .) | sha256sum -}}
{{- end -}}

{{/* Empty without Rx. */}}
{{- define "pcscf.originHostDomain" -}}
{{- .Values.originHostDomain | default (get (.Values.config.rx | default dict) "origin_realm") -}}
{{- end -}}

{{/* Empty without a location server. */}}
{{- define "pcscf.locationPort" -}}
{{- get (.Values.config.location | default dict) "listen" | toString | splitList ":" | last -}}
{{- end -}}

{{/*
kube-proxy forgets the UDP flows of a pod that is not ready, and the answer to a ringing call would then leave from the pod's own
address. So behind a Service a pod stays ready while it drains. Its deletion alone fails the load balancer's health check.
*/}}
{{- define "pcscf.readiness" -}}
{{- eq .Values.network.mode "service" | ternary "/healthz" "/readyz" -}}
{{- end -}}

{{- define "pcscf.configFile" -}}
{{ toYaml .Values.config }}
{{ end -}}

{{/* As pcscf status shows it. */}}
{{- define "pcscf.digest" -}}
{{- include "pcscf.configFile" . | sha256sum | trunc 12 -}}
{{- end -}}

{{- define "pcscf.files" -}}
pcscf.yaml: |
  {{- include "pcscf.configFile" . | trimSuffix "\n" | nindent 2 }}
{{- with .Values.files }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* Follows POD_NAME. Takes the root context, and the suffix of the name of the chart's own Secret. */}}
{{- define "pcscf.environment" -}}
{{- $suffix := index . 1 -}}
{{- with $root := index . 0 -}}
{{- with include "pcscf.originHostDomain" . }}
- name: PCSCF_RX_ORIGIN_HOST
  value: "$(POD_NAME).{{ . }}"
{{- end }}
{{- if .Values.config.n5 }}
- name: POD_IP
  valueFrom: {fieldRef: {fieldPath: status.podIP}}
- name: PCSCF_N5_LISTEN
  value: "{{ empty .Values.network.n5.url | ternary "[$(POD_IP)]" "" }}:{{ .Values.network.n5.port }}"
- name: PCSCF_N5_URL
  value: {{ quote .Values.network.n5.url }}
{{- end }}
- name: PCSCF_ACCESS_LISTEN
  value: {{ include "pcscf.listen" (list . "access") | quote }}
- name: PCSCF_CORE_LISTEN
  value: {{ include "pcscf.listen" (list . "core") | quote }}
- name: PCSCF_ADMIN_LISTEN
  value: ":{{ .Values.network.adminPort }}"
- name: PCSCF_NODE_DRAIN_DELAY
  value: {{ .Values.drain.delaySeconds }}s
- name: PCSCF_NODE_DRAIN_TIMEOUT
  value: {{ .Values.drain.timeoutSeconds }}s
{{- if and (not (get (.Values.config.access | default dict) "advertise")) (gt (int .Values.replicas) 1) }}
- name: PCSCF_NODE_DRAIN_CLOSING
  value: {{ dig "closingSeconds" 30 .Values.drain }}s
{{- end }}
- name: PCSCF_IPSEC_ENABLED
  value: {{ quote .Values.ipsec.enabled }}
{{- with get (dict "volume" "/var/lib/pcscf/calls.jsonl" "stdout" "-") .Values.records.destination }}
- name: PCSCF_RECORDS_PATH
  value: {{ quote . }}
{{- end }}
{{- if or .Values.secrets.existingSecret (include "pcscf.secrets" .) }}
{{- range include "pcscf.secretKeys" . | fromYamlArray }}
- name: PCSCF_{{ replace "." "_" .setting | upper }}
  valueFrom:
    secretKeyRef:
      name: {{ $root.Values.secrets.existingSecret | default (print (include "pcscf.name" $root) $suffix) | quote }}
      key: {{ .key }}
      optional: {{ or (ne .key "redis-url") (le (int $root.Values.replicas) 1) }}
{{- end }}
{{- end }}
{{- end -}}
{{- end -}}
