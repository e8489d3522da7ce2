apiVersion: v1
kind: Service
metadata:
  name: drover-manager
  namespace: drover
spec:
  selector:
    app: drover-manager
  ports:
    - name: rest
      port: 9500
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: drover-manager
  namespace: drover
spec:
  replicas: 3
  # One at a time. The upgrade from the first release has a step of its own: see docs/operations.md.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  selector:
    matchLabels:
      app: drover-manager
  template:
    metadata:
      labels:
        app: drover-manager
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-cluster-critical
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: drover-manager
      containers:
        - name: manager
          image: drover
          command:
            - drover
            - manager
            - --listen=0.0.0.0:9500
            - --advertise=$(POD_IP)
            - "--store=etcd://\
              drover-etcd-0.drover-etcd.drover.svc:2379,\
              drover-etcd-1.drover-etcd.drover.svc:2379,\
              drover-etcd-2.drover-etcd.drover.svc:2379"
            - --store-tls-dir=/etcd-tls
            - --host-name=drover-manager.drover.svc
          # Not a flag, so that `kubectl exec` has it too.
          env:
            - {name: DROVER_TLS_DIR, value: /tls}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          envFrom:
            - secretRef: {name: drover-backup, optional: true}
          ports:
            - name: rest
              containerPort: 9500
          readinessProbe:
            httpGet: {path: /readyz, port: rest, scheme: HTTPS}
            timeoutSeconds: 10
          livenessProbe:
            httpGet: {path: /healthz, port: rest, scheme: HTTPS}
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: 50m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: etcd-tls, mountPath: /etcd-tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: drover-tls}
        - name: etcd-tls
          secret: {secretName: drover-etcd-tls}
