# A larger copy of source.yaml's volume, as it is now.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: clone
spec:
  storageClassName: drover
  accessModes: [ReadWriteOnce]
  dataSource:
    kind: PersistentVolumeClaim
    name: source
  resources:
    requests: {storage: 2Gi}
