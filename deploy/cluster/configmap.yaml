apiVersion: v1
kind: ConfigMap
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
data:
  # Each pod gets a copy with its own name in place of POD_NAME.
  dgproxy.toml: |
    identity = "POD_NAME.example.net"
    cluster = "proxies.example.net"
    realm = "example.net"
    policy = "/etc/dgproxy-shared/policy.toml"
    state = "redis://dgproxy-redis:6379"
    usage_log = "/var/lib/dgproxy/rejected-usage.jsonl"
    control = "/run/dgproxy/control.sock"
    metrics = "0.0.0.0:9464"

    [limits]
    sessions = 1_000_000 # what the pod's 2 GiB of memory can hold

    [redis]
    password_file = "/etc/dgproxy-redis/password"

    [log]
    format = "json"

    [tls]
    certificate = "/etc/dgproxy-tls/POD_NAME.example.net.pem"
    key = "/etc/dgproxy-tls/POD_NAME.example.net.key"
    ca = "/etc/dgproxy-tls/ca.pem"

    [[listen]]
    address = "0.0.0.0:5868"
    tls = true

    [[client]]
    identity = "*.pgw.example.net"
    tls = true

    [[server]]
    identity = "pcrf1.example.net"
    realm = "example.net"
    connect = "pcrf1.example.net:5868"
    tls = true
  policy.toml: |
    [[group]]
    name = "apn-{apn}"
