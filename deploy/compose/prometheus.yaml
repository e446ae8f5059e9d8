global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [/etc/prometheus/alerts.yaml]
scrape_configs:
  - job_name: pcscf
    static_configs:
      - targets: ["pcscf:8060"]
