apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: drover-csi-node
  namespace: drover
spec:
  selector:
    matchLabels:
      app: drover-csi-node
  template:
    metadata:
      labels:
        app: drover-csi-node
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      # Wherever a pod may mount a volume, and until it has let go of it.
      tolerations:
        - operator: Exists
      # A mounted volume's front end, and its nbdfuse if it has one, must outlive this pod.
      hostNetwork: true
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: driver
          image: drover
          command:
            - drover-csi
            - --endpoint=unix:///csi/csi.sock
            - --manager=https://drover-manager.drover.svc:9500
            - --tls-dir=/tls
            - --node-id=$(NODE_NAME)
            - --process-cgroup=/host/cgroup/drover
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          livenessProbe:
            httpGet: {host: 127.0.0.1, path: /healthz, port: 9608}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            privileged: true
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: kubelet, mountPath: /var/lib/kubelet, mountPropagation: Bidirectional}
            - {name: dev, mountPath: /dev}
            - {name: cgroup, mountPath: /host/cgroup}
            - {name: tls, mountPath: /tls, readOnly: true}
        - name: registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.12.0
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/csi.drover.io/csi.sock
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: registration, mountPath: /registration}
        - name: liveness
          image: registry.k8s.io/sig-storage/livenessprobe:v2.14.0
          args: [--csi-address=/csi/csi.sock, "--http-endpoint=127.0.0.1:9608"]
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        - name: socket
          hostPath: {path: /var/lib/kubelet/plugins/csi.drover.io, type: DirectoryOrCreate}
        - name: registration
          hostPath: {path: /var/lib/kubelet/plugins_registry, type: Directory}
        - name: kubelet
          hostPath: {path: /var/lib/kubelet, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        - name: tls
          secret: {secretName: drover-tls}
