# Use after host.yaml. Phones reach an interface of each pod, with IPsec.
# The attachment needs a route to the phones' address pools, and should give each pod the same address every time.
network:
  mode: multus
  ipFamilies: [IPv4, IPv6]
  multus:
    networks: [ims-access, ims-core]
  coreService: {type: ""}   # a Service leads to no further interface
config:
  core:
    advertise: []
    advertise_domain: true   # node.domain must resolve to the pods' addresses on ims-core
ipsec:
  enabled: true
