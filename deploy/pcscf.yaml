# A configuration for the lab peers on loopback. docs/configuration.md has every key.
node:
  domain: pcscf.ims.mnc001.mcc001.3gppnetwork.org  # host part of temporary identities
  secret: ""                  # signs route tokens; empty: generated, and shared through Redis
access:                       # towards phones: untrusted
  listen: ["udp://127.0.0.1:5060", "tcp://127.0.0.1:5060"]
core:
  listen: ["udp://127.0.0.1:5062", "tcp://127.0.0.1:5062"]
  trusted: ["127.0.0.1/32"]       # who may call back
  ecscf: ["sip:127.0.0.1:5070"]   # in order of preference; ;transport= pins a transport
  icscf: []                       # empty: emergency requests only
home:
  plmns: ["001-01"]
emergency:
  giba: true
  anonymous: true
  on_identity_mismatch: assert    # or reject
  numbers: {"112": sos, "911": sos}
rx:
  origin_host: pcscf.lab.test
  origin_realm: lab.test
  destination_realm: lab.test
  peers: ["tcp://127.0.0.1:3868"] # empty: no PCRF
  timeout: 500ms
callback:
  ttl: 30m
redis:
  url: ""                         # redis://127.0.0.1:6379; empty: in memory
records:
  path: ""                        # a file for the record of each emergency attempt
limits:
  exempt: []                      # sources free of per-source limits: load generators
admin:
  listen: 127.0.0.1:8060          # /healthz, /readyz, /metrics
