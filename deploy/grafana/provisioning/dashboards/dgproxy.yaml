apiVersion: 1
providers:
  - name: dgproxy
    type: file
    options:
      path: /etc/grafana/dashboards
