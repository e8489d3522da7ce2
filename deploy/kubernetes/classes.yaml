apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: drover
provisioner: csi.drover.io
allowVolumeExpansion: true
reclaimPolicy: Delete
parameters:
  numberOfReplicas: "3"
  csi.storage.k8s.io/fstype: ext4
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: drover
driver: csi.drover.io
deletionPolicy: Delete
parameters:
  type: snap
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: drover-backup
driver: csi.drover.io
deletionPolicy: Delete
parameters:
  type: bak
