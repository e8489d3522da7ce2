# A volume, and a pod that writes to it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: source
spec:
  storageClassName: drover
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Pod
metadata:
  name: writer
spec:
  containers:
    - name: writer
      image: busybox
      command: [sh, -c, date > /data/written && sync && touch /tmp/synced && sleep 86400]
      readinessProbe:
        exec: {command: [test, -e, /tmp/synced]}
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: source}
