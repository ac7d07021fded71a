apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  # A second replica would have the same identity and sessions of its own. See deploy/cluster.
  replicas: 1
  serviceName: dgproxy-pods
  selector:
    matchLabels:
      app.kubernetes.io/name: dgproxy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dgproxy
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 30 # keep this above timeouts.drain
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: dgproxy
          image: dgproxy:1.1.0
          ports:
            - name: diameter-tls
              containerPort: 5868
            - name: metrics
              containerPort: 9464
          startupProbe: # five minutes to load the stored sessions
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          resources: # no CPU limit: throttling would delay every message
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/dgproxy, readOnly: true}
            - {name: tls, mountPath: /etc/dgproxy-tls, readOnly: true}
            - {name: state, mountPath: /var/lib/dgproxy}
            - {name: run, mountPath: /run/dgproxy}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap:
            name: dgproxy
        - name: tls
          secret:
            secretName: dgproxy-tls
            defaultMode: 288 # 0440
        - name: run
          emptyDir: {}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
