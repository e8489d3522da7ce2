apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: drover-agent
  namespace: drover
spec:
  selector:
    matchLabels:
      app: drover-agent
  template:
    metadata:
      labels:
        app: drover-agent
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      # Wherever a pod may mount a volume, and until it has let go of it.
      tolerations:
        - operator: Exists
      # With the host's network, process table and a cgroup of their own, volumes serve on while this pod restarts.
      hostNetwork: true
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      containers:
        - name: agent
          image: drover
          command:
            - drover
            - agent
            - --name=$(NODE_NAME)
            - --data-dir=/var/lib/drover
            - --listen=[$(NODE_IP)]:9600
            - --ports=11000-29999
            - --manager=https://drover-manager.drover.svc:9500
            - --tls-dir=/tls
            - --process-cgroup=/host/cgroup/drover
          envFrom:
            - secretRef: {name: drover-backup, optional: true}
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
          readinessProbe:
            tcpSocket: {port: 9600}
          livenessProbe:
            tcpSocket: {port: 9600}
            initialDelaySeconds: 30
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            privileged: true
          volumeMounts:
            - {name: data, mountPath: /var/lib/drover}
            - {name: cgroup, mountPath: /host/cgroup}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: data
          hostPath: {path: /var/lib/drover, type: DirectoryOrCreate}
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        - name: tls
          secret: {secretName: drover-tls}
