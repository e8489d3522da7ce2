apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.drover.io
spec:
  attachRequired: true
  podInfoOnMount: false
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: drover-csi-controller
  namespace: drover
spec:
  replicas: 2
  selector:
    matchLabels:
      app: drover-csi-controller
  template:
    metadata:
      labels:
        app: drover-csi-controller
    spec:
      serviceAccountName: drover-csi-controller
      priorityClassName: system-cluster-critical
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
      containers:
        - name: driver
          image: drover
          command:
            - drover-csi
            - --endpoint=unix:///csi/csi.sock
            - --manager=https://drover-manager.drover.svc:9500
            - --tls-dir=/tls
            - --node-id=$(POD_NAME)
            # It mounts nothing, so it need not look for the nbd module.
            - --devices=fuse
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          livenessProbe:
            httpGet: {path: /healthz, port: 9808}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: tls, mountPath: /tls, readOnly: true}
        - name: provisioner
          image: registry.k8s.io/sig-storage/csi-provisioner:v5.1.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --extra-create-metadata, --timeout=120s]
          securityContext: *confined
          volumeMounts: &socket
            - {name: socket, mountPath: /csi}
        - name: attacher
          image: registry.k8s.io/sig-storage/csi-attacher:v4.7.0
          # A clone's publish is tried again until the copy is whole, so the pauses stay short.
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=120s, --retry-interval-max=10s]
          securityContext: *confined
          volumeMounts: *socket
        - name: resizer
          image: registry.k8s.io/sig-storage/csi-resizer:v1.12.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --timeout=120s, --handle-volume-inuse-error=false]
          securityContext: *confined
          volumeMounts: *socket
        - name: snapshotter
          image: registry.k8s.io/sig-storage/csi-snapshotter:v8.1.0
          args: [--csi-address=/csi/csi.sock, --leader-election, --extra-create-metadata, --timeout=120s]
          securityContext: *confined
          volumeMounts: *socket
        - name: liveness
          image: registry.k8s.io/sig-storage/livenessprobe:v2.14.0
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=:9808"]
          securityContext: *confined
          volumeMounts: *socket
      volumes:
        - name: socket
          emptyDir: {}
        - name: tls
          secret: {secretName: drover-tls}
