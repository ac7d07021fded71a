# A lab: the proxy between a simulated PCEF and PCRF, with Prometheus and Grafana.
name: dgproxy

x-dgproxy: &dgproxy
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  proxy:
    <<: *dgproxy
    stop_grace_period: 30s # keep this above timeouts.drain
    volumes:
      - ./dgproxy:/etc/dgproxy:ro
      - state:/var/lib/dgproxy
    ports: ["127.0.0.1:9464:9464"]

  simulators:
    <<: *dgproxy
    command: [demo, --proxy, "proxy:3868", --sessions, "10000"]
    healthcheck:
      disable: true # the image's check asks for a proxy
    depends_on: [proxy]

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    volumes:
      - ../prometheus:/etc/prometheus:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment: # no accounts: whoever reaches the port may look, and nobody may edit
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dgproxy.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  state:
