apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      # Grafana derives $__rate_interval from this: keep it equal to scrape_interval.
      timeInterval: 15s
