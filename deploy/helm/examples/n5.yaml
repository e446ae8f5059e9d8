# Add this to host.yaml for a 5G core beside the 4G one. Without config.rx, N5 serves every phone.
config:
  n5:
    nrf: http://nrf.5gc.example.org:7777
    register: true
    ranges: [10.46.0.0/16]
