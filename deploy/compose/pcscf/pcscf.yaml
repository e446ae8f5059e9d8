access:
  listen: ["udp://192.0.2.10:5060", "tcp://192.0.2.10:5060"]
core:
  listen: ["udp://192.0.2.10:5062", "tcp://192.0.2.10:5062"]
  trusted: [192.0.2.30]
  ecscf: ["sip:192.0.2.30:5070"]
home:
  plmns: ["001-01"]
rx:
  peers: ["tcp://192.0.2.20:3868"]
redis:
  url: redis://redis:6379
records:
  path: /var/lib/pcscf/calls.jsonl
limits:
  exempt: [192.0.2.0/24]
admin:
  listen: ":8060"
