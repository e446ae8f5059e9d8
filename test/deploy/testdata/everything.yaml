# The options that the examples leave alone.
network:
  mode: service
  ipFamilies: [IPv6]
  access: {port: 6060}
  adminPort: 9060
  service: {loadBalancerClass: example.org/direct, annotations: {example.org/pool: ims}}
image: {pullPolicy: Always, pullSecrets: [registry]}
replicas: 3
config:
  access:
    advertise: ["2001:db8::5"]
    tls: {cert: /etc/pcscf-secrets/access-tls/tls.crt, key: /etc/pcscf-secrets/access-tls/tls.key}
  core: {ecscf: ["sip:[2001:db8:1::10]:5060"], trusted: ["2001:db8:1::/64"]}
  home: {plmns: ["00101"]}
  emergency: {numbers: {"000": sos, 112: sos}}
  limits: {transactions: 4000000}
files: {psaps.csv: "name,uri\nnorth,sip:192.0.2.50\n"}
originHostDomain: north.example.org
secrets:
  existingSecret: ""
  nodeSecret: "the node's $ecret: 0123456789"
  previousSecrets: ["an older one, with a comma"]
  redisURL: redis://192.0.2.40:6379/2
  redisPassword: "p@ss"
  hepPassword: homer
  adminToken: 0123456789abcdef0123456789abcdef
  mounts: [access-tls]
drain: {delaySeconds: 30, timeoutSeconds: 300}
records: {destination: stdout}
resources: {limits: {cpu: 2}}
probes: {liveness: {failureThreshold: 9}}
disruptionBudget: {maxUnavailable: 2}
antiAffinity: preferred
tolerations: [{key: example.org/ims, operator: Exists, effect: NoSchedule}]
priorityClassName: emergency
podLabels: {team: voice}
podAnnotations: {example.org/owner: voice}
serviceMonitor: {enabled: true, interval: 5s, labels: {release: prometheus}}
prometheusRule: {enabled: true, labels: {release: prometheus}, without: [PcscfNoCallAnswered]}
dashboard: {enabled: true}
