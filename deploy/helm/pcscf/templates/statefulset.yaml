{{- include "pcscf.refusals" . -}}
{{- include "pcscf.claimRefusal" . -}}
{{- $host := eq .Values.network.mode "host" -}}
{{- $volume := eq .Values.records.destination "volume" -}}
{{- $noMesh := include "pcscf.noMesh" . | fromYaml -}}
# A StatefulSet, because the PCRF knows each pod by a name that must outlast a restart.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "pcscf.metadata" (list . "" dict) | nindent 2 }}
spec:
  serviceName: {{ include "pcscf.name" . }}
  replicas: {{ .Values.replicas }}
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      {{- include "pcscf.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "pcscf.selector" . | fromYaml) $noMesh .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- $annotations := dict "checksum/restart" (include "pcscf.restartChecksum" .) }}
        {{- with .Values.network.multus.networks }}
        {{- $_ := set $annotations "k8s.v1.cni.cncf.io/networks" (join "," .) }}
        {{- end }}
        {{- merge $annotations $noMesh .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      hostNetwork: {{ $host }}
      dnsPolicy: {{ $host | ternary "ClusterFirstWithHostNet" "ClusterFirst" }}
      # The process exits within 3 s of the end of its drain.
      terminationGracePeriodSeconds: {{ add .Values.drain.timeoutSeconds 5 }}
      {{- include "pcscf.placement" . | nindent 6 }}
      affinity:
        podAntiAffinity:
          {{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "pcscf.selector" . | fromYaml)) }}
          {{- $preferred := list (dict "weight" 50 "podAffinityTerm" (merge (dict "topologyKey" "topology.kubernetes.io/zone") $term)) }}
          {{- if eq .Values.antiAffinity "required" }}
          requiredDuringSchedulingIgnoredDuringExecution:
            {{- list $term | toYaml | nindent 12 }}
          {{- else }}
          {{- $preferred = dict "weight" 100 "podAffinityTerm" $term | append $preferred }}
          {{- end }}
          preferredDuringSchedulingIgnoredDuringExecution:
            {{- toYaml $preferred | nindent 12 }}
      securityContext:
        {{- include "pcscf.podSecurity" .Values.ipsec.enabled | nindent 8 }}
      containers:
        - name: pcscf
          {{- include "pcscf.container" (list . (.Values.ipsec.enabled | ternary (list "NET_ADMIN") list)) | nindent 10 }}
          args: [serve, --config, /etc/pcscf/pcscf.yaml]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- include "pcscf.environment" (list . "") | trim | nindent 12 }}
            {{- if and $volume (not (hasKey .Values.config.node "fallback_path")) }}
            - name: PCSCF_NODE_FALLBACK_PATH
              value: /var/lib/pcscf/fallback.yaml
            {{- end }}
          ports:
            - {name: admin, protocol: TCP, containerPort: {{ .Values.network.adminPort }}}
            {{- if .Values.config.n5 }}
            - {name: n5, protocol: TCP, containerPort: {{ .Values.network.n5.port }}}
            {{- end }}
            {{- with include "pcscf.locationPort" . }}
            - {name: location, protocol: TCP, containerPort: {{ . }}}
            {{- end }}
            {{- range $side := list "access" "core" }}
            {{- range include "pcscf.ports" (list $ $side) | fromYamlArray }}
            - {name: {{ .name }}, protocol: {{ .protocol }}, containerPort: {{ .port }}}
            {{- end }}
            {{- end }}
          {{- range $probe, $path := dict "startup" "/healthz" "readiness" (include "pcscf.readiness" .) "liveness" "/healthz" }}
          {{ $probe }}Probe:
            httpGet: {path: {{ $path }}, port: admin}
            {{- get $.Values.probes $probe | toYaml | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            {{- include "pcscf.mounts" . | nindent 12 }}
            {{- if $volume }}
            - {name: records, mountPath: /var/lib/pcscf}
            {{- end }}
      volumes:
        {{- include "pcscf.volumes" (list . "") | nindent 8 }}
  {{- if $volume }}
  volumeClaimTemplates:
    - metadata: {name: records}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.records.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.records.size }}}
  {{- end }}
