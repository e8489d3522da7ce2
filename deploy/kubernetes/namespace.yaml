apiVersion: v1
kind: Namespace
metadata:
  name: drover
  labels:
    # The agents and the node driver use the host's network, devices and mounts.
    pod-security.kubernetes.io/enforce: privileged
