apiVersion: 1
providers:
  - {name: pcscf, type: file, options: {path: /etc/dashboards}}
