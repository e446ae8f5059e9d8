# Phones reach the addresses of the labelled Kubernetes nodes. This is the default mode.
image: {repository: registry.example.org/pcscf, tag: v1.0.0}
nodeSelector: {example.org/ims-edge: "true"}
network:
  # The core reaches any pod at config.core.advertise, so a call outlives the pod that set it up.
  coreService:
    type: LoadBalancer
    annotations: {metallb.io/loadBalancerIPs: 198.51.100.6}   # or your load balancer's way to ask for an address
secrets:
  existingSecret: pcscf-secrets
config:
  node:
    domain: pcscf.ims.mnc001.mcc001.3gppnetwork.org
  core:
    advertise: [198.51.100.6]
    ecscf: ["sip:192.0.2.10:5060", "sip:192.0.2.11:5060"]
    trusted: [192.0.2.0/24]
  home:
    plmns: ["001-01"]
  rx:
    origin_realm: ims.mnc001.mcc001.3gppnetwork.org
    destination_realm: epc.mnc001.mcc001.3gppnetwork.org
    peers: ["tcp://192.0.2.20:3868", "tcp://192.0.2.21:3868"]
