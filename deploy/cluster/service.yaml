# A Service for each pod, since each is a Diameter peer of its own. They reach a pod that is not
# ready, because a server that dials in is what makes it ready.
apiVersion: v1
kind: Service
metadata:
  name: dgproxy-0
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  selector:
    statefulset.kubernetes.io/pod-name: dgproxy-0
  publishNotReadyAddresses: true
  ports:
    - {name: diameter-tls, port: 5868, targetPort: diameter-tls}
---
apiVersion: v1
kind: Service
metadata:
  name: dgproxy-1
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  selector:
    statefulset.kubernetes.io/pod-name: dgproxy-1
  publishNotReadyAddresses: true
  ports:
    - {name: diameter-tls, port: 5868, targetPort: diameter-tls}
---
apiVersion: v1
kind: Service
metadata:
  name: dgproxy-2
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  selector:
    statefulset.kubernetes.io/pod-name: dgproxy-2
  publishNotReadyAddresses: true
  ports:
    - {name: diameter-tls, port: 5868, targetPort: diameter-tls}
---
# Gives the pod its name in DNS. The metrics are here, so that exposing the Services above does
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
