# The managers' store. Leave it out, and change their --store, to use an etcd that you already run.
apiVersion: v1
kind: Service
metadata:
  name: drover-etcd
  namespace: drover
spec:
  clusterIP: None
  # The members must find each other before any is ready.
  publishNotReadyAddresses: true
  selector:
    app: drover-etcd
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: drover-etcd
  namespace: drover
spec:
  serviceName: drover-etcd
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app: drover-etcd
  template:
    metadata:
      labels:
        app: drover-etcd
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-cluster-critical
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app: drover-etcd
      containers:
        - name: etcd
          image: registry.k8s.io/etcd:3.5.15-0
          command:
            - etcd
            - --name=$(POD_NAME)
            - --data-dir=/data/etcd
            - --auto-compaction-retention=10m
            - --listen-client-urls=https://0.0.0.0:2379
            - --listen-peer-urls=https://0.0.0.0:2380
            - --advertise-client-urls=https://$(POD_NAME).drover-etcd.drover.svc:2379
            - --initial-advertise-peer-urls=https://$(POD_NAME).drover-etcd.drover.svc:2380
            - "--initial-cluster=\
              drover-etcd-0=https://drover-etcd-0.drover-etcd.drover.svc:2380,\
              drover-etcd-1=https://drover-etcd-1.drover-etcd.drover.svc:2380,\
              drover-etcd-2=https://drover-etcd-2.drover-etcd.drover.svc:2380"
            - --client-cert-auth
            - --trusted-ca-file=/tls/ca.crt
            - --cert-file=/tls/tls.crt
            - --key-file=/tls/tls.key
            - --peer-client-cert-auth
            - --peer-trusted-ca-file=/tls/ca.crt
            - --peer-cert-file=/tls/tls.crt
            - --peer-key-file=/tls/tls.key
            # A pod's address need not resolve back to its name. The authority signs for nothing else.
            - --experimental-peer-skip-client-san-verification
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          readinessProbe:
            tcpSocket: {port: 2379}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: drover-etcd-tls}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # Any class but Drover's own.
        storageClassName: local-path
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
