apiVersion: v1
kind: ConfigMap
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
data:
  dgproxy.toml: |
    identity = "proxy.example.net"
    realm = "example.net"
    policy = "policy.toml"
    state = "/var/lib/dgproxy/state"
    control = "/run/dgproxy/control.sock"
    metrics = "0.0.0.0:9464"

    [limits]
    sessions = 1_000_000 # what the pod's 2 GiB of memory can hold

    [log]
    format = "json"

    [tls]
    certificate = "/etc/dgproxy-tls/tls.crt"
    key = "/etc/dgproxy-tls/tls.key"
    ca = "/etc/dgproxy-tls/ca.crt"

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
