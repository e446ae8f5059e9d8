# A lab. No SIP port is published, because Docker's port forwarding can rewrite a phone's source address,
# which is its identity. Call 192.0.2.10:5060 from this network, or from a Linux host.
x-pcscf: &pcscf
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  pcscf:
    <<: *pcscf
    command: [serve, --config, /etc/pcscf/pcscf.yaml]
    volumes:
      # The directory, so that a file that an editor replaces is seen and reloaded.
      - ./pcscf:/etc/pcscf:ro
      - records:/var/lib/pcscf
    networks: {default: {ipv4_address: 192.0.2.10}}
    depends_on: [pcrf, psap, redis]

  pcrf:
    <<: *pcscf
    command: [lab, pcrf, --listen, "tcp://192.0.2.20:3868"]
    networks: {default: {ipv4_address: 192.0.2.20}}

  psap:
    <<: *pcscf
    command: [lab, psap, --listen, "udp://192.0.2.30:5070", --listen, "tcp://192.0.2.30:5070", --control, ":8070"]
    networks: {default: {ipv4_address: 192.0.2.30}}
    ports: ["127.0.0.1:8070:8070"]

  redis:
    image: docker.io/library/redis:7.4

  prometheus:
    image: docker.io/prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/pcscf/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: docker.io/grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/pcscf.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/pcscf.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/pcscf.yaml:ro
      - ../helm/pcscf/files/dashboard.json:/etc/dashboards/pcscf.json:ro
    ports: ["127.0.0.1:3000:3000"]

networks:
  default:
    ipam:
      # Docker chooses from the upper half, and leaves the fixed addresses free.
      config: [{subnet: 192.0.2.0/24, ip_range: 192.0.2.128/25, gateway: 192.0.2.1}]

volumes:
  records:
