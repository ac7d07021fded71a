# One Redis, to start with. While it is away, known sessions flow on and new ones are refused.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dgproxy-redis
  labels:
    app.kubernetes.io/name: dgproxy-redis
spec:
  replicas: 1
  serviceName: dgproxy-redis
  selector:
    matchLabels:
      app.kubernetes.io/name: dgproxy-redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dgproxy-redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.0.15
          # The password goes by standard input, so that no process list shows it.
          command:
            - sh
            - -c
            - |
              exec redis-server - <<END
              port 6379
              bind 0.0.0.0
              requirepass "$PASSWORD"
              dir /data
              appendonly yes
              save ""
              maxmemory 3gb
              maxmemory-policy noeviction
              END
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: dgproxy-redis, key: password}
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources: # above maxmemory, for rewriting the append-only file
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 5Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
---
apiVersion: v1
kind: Service
metadata:
  name: dgproxy-redis
  labels:
    app.kubernetes.io/name: dgproxy-redis
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: dgproxy-redis
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
# Redis has subscriber data, and whoever can write to it can give the proxies commands.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dgproxy-redis
  labels:
    app.kubernetes.io/name: dgproxy-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dgproxy-redis
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dgproxy
      ports:
        - port: redis
