# docs/kubernetes.md explains the choices, and ../examples has a complete file for each network mode.

# A phone's source address is its identity. Each mode keeps it.
network:
  # host:    phones reach the Kubernetes node's own addresses.
  # multus:  phones reach a further interface of the pod.
  # service: phones reach a load balancer that passes packets through. Needs config.access.advertise.
  mode: host
  ipFamilies: [IPv4]   # and IPv6
  access: {port: 5060, tlsPort: 5061}   # a TLS port is opened if config.SIDE.tls.cert is set
  core: {port: 5062, tlsPort: 5063}
  adminPort: 8060
  # With config.n5, PCFs post to each pod's own address. If they cannot reach that, give a URL
  # that leads to one pod, such as "http://$(POD_NAME).ims.example.org:7778".
  n5: {port: 7778, url: ""}
  multus:
    networks: []       # NetworkAttachmentDefinitions, as NAME or NAMESPACE/NAME
  service:
    externalTrafficPolicy: Local
    loadBalancerClass: ""
    annotations: {}
  # A Service for the address in config.core.advertise, by which the core reaches any pod. It remains after an uninstall.
  coreService:
    type: ""           # LoadBalancer, or ClusterIP for a core inside the cluster. Empty: none
    loadBalancerClass: ""
    annotations: {}

# The phones' address pools, as CIDRs. With any, a NetworkPolicy lets them reach the access ports only. For network.mode service.
networkPolicy:
  phones: []

image:
  repository: ""       # required: build it from the Dockerfile
  tag: ""              # required
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 2            # more than one needs Redis

# The configuration file (docs/configuration.md), less the keys that the other values set.
# The chart requires node.domain, core.trusted and, unless there is N5 alone, rx.origin_realm. Their defaults suit only a lab.
# Quote numbers such as "000" and "00101": Helm drops their zeros.
config: {}

# Further files for /etc/pcscf, by name, such as PSAP areas: --set-file 'files.areas\.geojson=PATH'. At most 1 MiB in all.
files: {}

# Each pod's Origin-Host is POD.originHostDomain. Empty: config.rx.origin_realm.
originHostDomain: ""

secrets:
  # Name a Secret that has any of the keys on the right, or give the values, from which the chart makes one.
  existingSecret: ""
  nodeSecret: ""       # node-secret
  previousSecrets: []  # previous-secrets
  redisURL: ""         # redis-url
  redisPassword: ""    # redis-password
  sentinelPassword: "" # sentinel-password
  adminToken: ""       # admin-token
  hepPassword: ""      # hep-password
  # Further Secrets, such as TLS keys. Each is mounted at /etc/pcscf-secrets/NAME.
  mounts: []

drain:
  delaySeconds: 10     # unready but serving, while traffic is moved away
  timeoutSeconds: 40   # the whole drain, the delay included
  closingSeconds: 30   # for this last part of it, new emergency calls are sent to the phone's other P-CSCF. Only with replicas, and without config.access.advertise

# Before each upgrade, a Job runs pcscf check on the new configuration with the new image.
check:
  enabled: true
  timeoutSeconds: 120

# helm test dials urn:service:test.sos, which the E-CSCF or a PSAP must answer. It needs the admin token.
test:
  flags: []            # further flags of pcscf call, such as --service=sos.fire

# Runs the process as user 0 with NET_ADMIN alone: Kubernetes gives added capabilities to no other user.
ipsec:
  enabled: false

# The record of every emergency attempt. It holds personal data. An upgrade that changes the volume is refused, with the steps to take.
records:
  destination: volume  # or stdout, or memory
  size: 1Gi
  storageClassName: ""

# No CPU limit, since throttling delays calls. The process adapts to the limits that it is given.
resources:
  requests: {cpu: 500m, memory: 1Gi}
  limits: {memory: 1Gi}

probes:
  startup: {periodSeconds: 1, timeoutSeconds: 1, failureThreshold: 60}
  readiness: {periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 3}
  liveness: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

antiAffinity: required # or preferred: whether two pods may share a Kubernetes node
nodeSelector: {}
tolerations: []
priorityClassName: ""
podLabels: {}
podAnnotations: {}

# These two need the Prometheus Operator. Their labels are those by which it selects them.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  without: []          # names of alerts to leave out

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
