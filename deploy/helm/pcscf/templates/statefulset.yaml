{{- include "pcscf.refusals" . -}}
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
      automountServiceAccountToken: false
      # Their variables would start with PCSCF_, like settings.
      enableServiceLinks: false
      # The process exits within 3 s of the end of its drain.
      terminationGracePeriodSeconds: {{ add .Values.drain.timeoutSeconds 5 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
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
        runAsNonRoot: {{ not .Values.ipsec.enabled }}
        runAsUser: {{ .Values.ipsec.enabled | ternary 0 65532 }}
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: pcscf
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/pcscf/pcscf.yaml]
          env:
            {{- include "pcscf.environment" . | nindent 12 }}
          ports:
            - {name: admin, protocol: TCP, containerPort: {{ .Values.network.adminPort }}}
            {{- if .Values.config.n5 }}
            - {name: n5, protocol: TCP, containerPort: {{ .Values.network.n5.port }}}
            {{- end }}
            {{- range $side := list "access" "core" }}
            {{- range include "pcscf.ports" (list $ $side) | fromYamlArray }}
            - {name: {{ .name }}, protocol: {{ .protocol }}, containerPort: {{ .port }}}
            {{- end }}
            {{- end }}
          {{- range $probe, $path := dict "startup" "/healthz" "readiness" "/readyz" "liveness" "/healthz" }}
          {{ $probe }}Probe:
            httpGet: {path: {{ $path }}, port: admin}
            {{- get $.Values.probes $probe | toYaml | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
              {{- if .Values.ipsec.enabled }}
              add: [NET_ADMIN]
              {{- end }}
          volumeMounts:
            # The directory, not a subPath, which would never see an update.
            - {name: config, mountPath: /etc/pcscf, readOnly: true}
            {{- if $volume }}
            - {name: records, mountPath: /var/lib/pcscf}
            {{- end }}
            {{- range $i, $name := .Values.secrets.mounts }}
            - {name: secret-{{ $i }}, mountPath: /etc/pcscf-secrets/{{ $name }}, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "pcscf.name" . }}}
        {{- range $i, $name := .Values.secrets.mounts }}
        - name: secret-{{ $i }}
          secret: {secretName: {{ quote $name }}, defaultMode: 288} # 0440
        {{- end }}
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
