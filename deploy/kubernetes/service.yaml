apiVersion: v1
kind: Service
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  selector:
    app.kubernetes.io/name: dgproxy
  # The pod is ready only once a server is connected, and a server may be the one that dials.
  # Gateways, too, must be able to deliver their terminations to a proxy that is not ready.
  publishNotReadyAddresses: true
  ports:
    - name: diameter-tls
      port: 5868
      targetPort: diameter-tls
---
# Gives the pod its name in DNS. The metrics are here, so that exposing the Service above does
# not expose them.
apiVersion: v1
kind: Service
metadata:
  name: dgproxy-pods
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: dgproxy
  publishNotReadyAddresses: true
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
