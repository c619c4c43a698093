global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - zshard.rules.yml

scrape_configs:
  # ZshardDown and the dashboard's Up panel select this job by name.
  - job_name: zshard
    static_configs:
      - targets: ["127.0.0.1:9121"]
