global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # It also passes on what every node has reported, as skycache_node_*. List a standby here as well.
  - job_name: skycache-coordinator
    static_configs:
      - targets: ["127.0.0.1:8090"]

  # The nodes that stay in direct contact with the coordinator.
  - job_name: skycache-node
    http_sd_configs:
      - url: http://127.0.0.1:8090/targets
        refresh_interval: 30s
