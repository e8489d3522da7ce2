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
  replicas: 1
  strategy:
    type: Recreate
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
      # Its store is a file on that node, so exactly one may have this label.
      nodeSelector:
        drover.io/manager: "true"
      tolerations:
        - operator: Exists
      containers:
        - name: manager
          image: drover
          command:
            - drover
            - manager
            - --listen=0.0.0.0:9500
            - --store=sqlite:/var/lib/drover-manager/manager.db
            - --host-name=drover-manager.drover.svc
            - --insecure
          envFrom:
            - secretRef: {name: drover-backup, optional: true}
          ports:
            - name: rest
              containerPort: 9500
          readinessProbe:
            httpGet: {path: /healthz, port: rest}
          livenessProbe:
            httpGet: {path: /healthz, port: rest}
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
            - {name: store, mountPath: /var/lib/drover-manager}
      volumes:
        - name: store
          hostPath: {path: /var/lib/drover-manager, type: DirectoryOrCreate}
