apiVersion: 1
providers:
  - name: zshard
    type: file
    options:
      path: /var/lib/grafana/dashboards/zshard
