global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard look for this job's name.
  - job_name: baton
    static_configs:
      # A node on another machine needs `prometheus-external = true`.
      - targets: ["127.0.0.1:9615"]
