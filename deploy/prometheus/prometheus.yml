# The alerts and the dashboard rely on these two job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# Each target is a node's `admin`, which has to be an address that Prometheus can reach.
scrape_configs:
  - job_name: waypost-router
    static_configs:
      - { targets: ["10.0.0.1:9180"], labels: { instance: ns1 } }
      - { targets: ["10.0.0.2:9180"], labels: { instance: ns2 } }

  - job_name: waypost-edge
    static_configs:
      - { targets: ["10.0.0.2:9181"], labels: { instance: edge1 } }
      - { targets: ["10.0.0.3:9181"], labels: { instance: edge2 } }
