apiVersion: v1
kind: Namespace
metadata:
  name: waypost
  labels:
    # The stricter levels forbid hostNetwork and hostPath.
    pod-security.kubernetes.io/enforce: privileged
