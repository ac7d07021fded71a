apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  replicas: 3 # each needs a certificate, and a Service in service.yaml
  podManagementPolicy: Parallel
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
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: dgproxy
      initContainers:
        - name: identity
          image: dgproxy:1.1.0
          command:
            - sh
            - -c
            - sed "s/POD_NAME/$POD_NAME/g" /etc/dgproxy-shared/dgproxy.toml > /etc/dgproxy/dgproxy.toml
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: shared, mountPath: /etc/dgproxy-shared, readOnly: true}
            - {name: config, mountPath: /etc/dgproxy}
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
            requests: {cpu: "1", memory: 2Gi} # with room for another pod's sessions
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/dgproxy, readOnly: true}
            - {name: shared, mountPath: /etc/dgproxy-shared, readOnly: true}
            - {name: redis, mountPath: /etc/dgproxy-redis, readOnly: true}
            - {name: tls, mountPath: /etc/dgproxy-tls, readOnly: true}
            - {name: usage, mountPath: /var/lib/dgproxy}
            - {name: run, mountPath: /run/dgproxy}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          emptyDir: {}
        - name: shared
          configMap:
            name: dgproxy
        - name: redis
          secret:
            secretName: dgproxy-redis
            defaultMode: 288 # 0440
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
        name: usage
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dgproxy
  labels:
    app.kubernetes.io/name: dgproxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: dgproxy
