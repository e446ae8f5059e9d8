# pcscf as a native sidecar of an E-CSCF (Kubernetes 1.30 or later). Replace both images and the addresses.
apiVersion: v1
kind: ConfigMap
metadata:
  name: ecscf-pcscf
data:
  pcscf.yaml: |
    node:
      domain: pcscf.ims.mnc001.mcc001.3gppnetwork.org
    access:
      listen: ["udp://0.0.0.0:5060", "tcp://0.0.0.0:5060"]
    core:
      listen: ["udp://0.0.0.0:5062", "tcp://0.0.0.0:5062"]
      advertise: [198.51.100.6]   # the address of the Service ecscf-core
      trusted: [127.0.0.1, 192.0.2.10]
      # A sidecar starts before its E-CSCF and stops after it. The second one takes the calls of those moments.
      ecscf: ["sip:127.0.0.1:5070", "sip:192.0.2.10:5070"]
    home:
      plmns: ["001-01"]
    rx:
      origin_realm: ims.mnc001.mcc001.3gppnetwork.org
      destination_realm: epc.mnc001.mcc001.3gppnetwork.org
      peers: ["tcp://192.0.2.20:3868"]
    records:
      path: /var/lib/pcscf/calls.jsonl
    admin:
      listen: ":8060"
---
apiVersion: v1
kind: Service
metadata:
  name: ecscf
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: ecscf}
  ports:
    - {name: admin, port: 8060}
---
# The core reaches either pod here, so a call outlives the pod that set it up.
apiVersion: v1
kind: Service
metadata:
  name: ecscf-core
  annotations: {metallb.io/loadBalancerIPs: 198.51.100.6}   # or your load balancer's way to ask for core.advertise
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local   # core.trusted checks the source address
  selector: {app.kubernetes.io/name: ecscf}
  ports:
    - {name: core-udp, protocol: UDP, port: 5062}
    - {name: core-tcp, protocol: TCP, port: 5062}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ecscf
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ecscf}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ecscf
spec:
  serviceName: ecscf
  replicas: 2
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: ecscf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ecscf, sidecar.istio.io/inject: "false"}
      annotations:
        kubectl.kubernetes.io/default-container: pcscf
        linkerd.io/inject: disabled
    spec:
      # A phone's source address is its identity, and the cluster's network would rewrite it.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      # For both in turn: the sidecar gets SIGTERM only when the E-CSCF has exited.
      terminationGracePeriodSeconds: 90
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch   # or each start would open the call records to the group
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: pcscf
          restartPolicy: Always
          image: registry.example.org/pcscf:v1.0.0
          args: [serve, --config, /etc/pcscf/pcscf.yaml]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: PCSCF_RX_ORIGIN_HOST
              value: $(POD_NAME).ims.mnc001.mcc001.3gppnetwork.org
            - {name: PCSCF_NODE_DRAIN_DELAY, value: 10s}
            - {name: PCSCF_NODE_DRAIN_TIMEOUT, value: 40s}
            - {name: PCSCF_NODE_DRAIN_CLOSING, value: 30s}
            # With this, a pod can start again though its ConfigMap fails pcscf check.
            - {name: PCSCF_NODE_FALLBACK_PATH, value: /var/lib/pcscf/fallback.yaml}
            - name: PCSCF_REDIS_URL
              valueFrom: {secretKeyRef: {name: pcscf-secrets, key: redis-url}}
            - name: PCSCF_NODE_SECRET
              valueFrom: {secretKeyRef: {name: pcscf-secrets, key: node-secret, optional: true}}
            - name: PCSCF_ADMIN_TOKEN
              valueFrom: {secretKeyRef: {name: pcscf-secrets, key: admin-token, optional: true}}
          ports:
            - {name: access-udp, protocol: UDP, containerPort: 5060}
            - {name: access-tcp, protocol: TCP, containerPort: 5060}
            - {name: core-udp, protocol: UDP, containerPort: 5062}
            - {name: core-tcp, protocol: TCP, containerPort: 5062}
            - {name: admin, protocol: TCP, containerPort: 8060}
          # As soon as the pod is deleted, new calls go to the second E-CSCF. Those that ring at this one are answered during its sleep.
          lifecycle:
            preStop:
              exec: {command: [pcscf, peer, disable, "sip:127.0.0.1:5070", --config, /etc/pcscf/pcscf.yaml]}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: pcscf-config, mountPath: /etc/pcscf, readOnly: true}
            - {name: records, mountPath: /var/lib/pcscf}
      containers:
        - name: ecscf
          image: registry.example.org/your-ecscf:v1.0.0
          lifecycle:
            preStop:
              sleep: {seconds: 30}
          ports:
            - {name: sip-udp, protocol: UDP, containerPort: 5070}
            - {name: sip-tcp, protocol: TCP, containerPort: 5070}
      volumes:
        - name: pcscf-config
          configMap: {name: ecscf-pcscf}
  volumeClaimTemplates:
    - metadata: {name: records}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
