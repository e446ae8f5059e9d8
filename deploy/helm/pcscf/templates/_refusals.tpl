{{/* Values that the schema allows one by one, and that together would lose calls or identities. */}}
{{- define "pcscf.refusals" -}}
{{- $network := .Values.network -}}
{{- $lost := "every phone would lose its source address, which is its identity" -}}

{{- if ne $network.service.externalTrafficPolicy "Local" -}}
{{- fail (printf "network.service.externalTrafficPolicy must be Local: %s" $lost) -}}
{{- end -}}
{{- if ne (eq $network.mode "multus") (not (empty $network.multus.networks)) -}}
{{- fail (printf "network.mode multus and network.multus.networks go together: through the cluster's network %s" $lost) -}}
{{- end -}}
{{- range $key, $off := include "pcscf.noMesh" . | fromYaml -}}
{{- range list $.Values.podLabels $.Values.podAnnotations -}}
{{- if and (hasKey . $key) (ne (get . $key) $off) -}}
{{- fail (printf "%s must be %s: behind a mesh's proxy %s" $key $off $lost) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- if eq $network.mode "service" -}}
{{- if not (dig "access" "advertise" "" .Values.config) -}}
{{- fail "network.mode service needs config.access.advertise, the load balancer's address: phones cannot reach a pod's" -}}
{{- end -}}
{{- if .Values.ipsec.enabled -}}
{{- fail "ipsec.enabled needs network.mode host or multus: a Service does not carry ESP" -}}
{{- end -}}
{{- end -}}

{{- if and (dig "coreService" "type" "" $network) (not (or .Values.config.core.advertise (and .Values.config.core.advertise_domain (eq $network.coreService.type "LoadBalancer")))) -}}
{{- fail "network.coreService needs config.core.advertise, the Service's address: without it the core is still given each pod's own" -}}
{{- end -}}
{{- if and (dig "networkPolicy" "phones" list .Values.AsMap) (ne $network.mode "service") -}}
{{- fail "networkPolicy.phones needs network.mode service: a NetworkPolicy guards neither the host's network nor a Multus interface. docs/kubernetes.md has the firewall rules for those" -}}
{{- end -}}

{{- if and .Values.secrets.existingSecret (include "pcscf.secrets" .) -}}
{{- fail "give secrets.existingSecret or the secrets' values, not both" -}}
{{- end -}}
{{- if and (gt (int .Values.replicas) 1) (not (or .Values.secrets.existingSecret .Values.secrets.redisURL)) -}}
{{- fail "several replicas need secrets.redisURL or secrets.existingSecret: without Redis, a callback to another pod fails" -}}
{{- end -}}
{{- if ge (int .Values.drain.delaySeconds) (int .Values.drain.timeoutSeconds) -}}
{{- fail "drain.timeoutSeconds includes drain.delaySeconds, and must be greater" -}}
{{- end -}}

{{- if and (or (not .Values.config.n5) (get (.Values.config.rx | default dict) "peers")) (not (get (.Values.config.rx | default dict) "origin_realm")) -}}
{{- fail "config.rx.origin_realm is required, unless there is config.n5 and no config.rx.peers" -}}
{{- end -}}
{{- if and (gt (int .Values.replicas) 1) (dig "n5" "instance_id" "" .Values.config) -}}
{{- fail "several replicas cannot share config.n5.instance_id; without it, each pod makes its own" -}}
{{- end -}}
{{- if and (gt (int .Values.replicas) 1) .Values.config.n5 $network.n5.url (not (contains "$(POD_" $network.n5.url)) -}}
{{- fail "network.n5.url must lead to one pod: put $(POD_NAME) or $(POD_IP) in it" -}}
{{- end -}}

{{- $owned := dict
  "access.listen" "network.access" "core.listen" "network.core" "admin.listen" "network.adminPort"
  "node.drain_delay" "drain.delaySeconds" "node.drain_timeout" "drain.timeoutSeconds" "node.drain_closing" "drain.closingSeconds"
  "n5.listen" "network.n5.port" "n5.url" "network.n5.url"
  "rx.origin_host" "originHostDomain" "ipsec.enabled" "ipsec.enabled" "records.path" "records.destination" -}}
{{- range include "pcscf.secretKeys" . | fromYamlArray -}}
{{- $_ := set $owned .setting (print "secrets." .value) -}}
{{- end -}}
{{- range $key, $value := $owned -}}
{{- $path := splitList "." $key -}}
{{- if hasKey (get $.Values.config (first $path) | default dict) (last $path) -}}
{{- fail (printf "the chart sets config.%s; use the value %s" $key $value) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Kubernetes refuses a change to a StatefulSet's claims, but only after Helm has applied the rest. */}}
{{- define "pcscf.claimRefusal" -}}
{{- $name := include "pcscf.name" . -}}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace $name -}}
{{- $has := "" -}}
{{- range .spec.volumeClaimTemplates -}}
{{- $has = printf "%s %s" (include "pcscf.bytes" .spec.resources.requests.storage) (.spec.storageClassName | default "") -}}
{{- end -}}
{{- $records := $.Values.records -}}
{{- $wants := eq $records.destination "volume" | ternary (printf "%s %s" (include "pcscf.bytes" $records.size) $records.storageClassName) "" -}}
{{- if ne $has $wants -}}
{{- fail (printf `Nothing was changed. Kubernetes cannot change the volumes of a StatefulSet, as these values of records would. Take these steps, during which the pods go on serving:
  1. kubectl -n %[1]s delete statefulset %[2]s --cascade=orphan
  2. Run this upgrade again.
  3. If the pods had no volume, Kubernetes does not replace them by itself. Delete them one at a time, and wait until each is ready again.
  4. A volume that exists keeps its size and its class. To grow it, for each pod: kubectl -n %[1]s patch pvc records-%[2]s-0 -p '{"spec":{"resources":{"requests":{"storage":"%[3]s"}}}}'` $.Release.Namespace $name $records.size) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Kubernetes gives 1024Mi back as 1Gi. */}}
{{- define "pcscf.bytes" -}}
{{- $number := regexFind "^[0-9]+" . -}}
{{- $units := dict "M" 1000000 "G" 1000000000 "T" 1000000000000 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- trimPrefix $number . | get $units | mul (atoi $number) -}}
{{- end -}}

{{/* What keeps a service mesh from injecting its proxy. Istio reads a label, and Linkerd an annotation. */}}
{{- define "pcscf.noMesh" -}}
sidecar.istio.io/inject: "false"
linkerd.io/inject: disabled
{{- end -}}
