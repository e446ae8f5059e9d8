# Use after host.yaml. Phones reach a load balancer that passes their packets through.
network:
  mode: service
  service:
    annotations: {metallb.io/loadBalancerIPs: 198.51.100.5}
networkPolicy:
  phones: [198.18.0.0/16]
config:
  access:
    advertise: [198.51.100.5]
