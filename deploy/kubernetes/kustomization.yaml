# docs/kubernetes.md says what to do before `kubectl apply -k`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - rbac.yaml
  - etcd.yaml
  - manager.yaml
  - agent.yaml
  - csi-controller.yaml
  - csi-node.yaml
  - classes.yaml
images:
  # Set newName to where you have pushed the image.
  - name: drover
    newName: drover
    newTag: 0.1.0
