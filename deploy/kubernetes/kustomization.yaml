apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: waypost
resources: [namespace.yaml, rbac.yaml, router.yaml, edge.yaml, pool.yaml]

images:
  # Where you pushed the image that deploy/docker/Dockerfile builds.
  - name: waypost
    newName: registry.example.com/waypost
    newTag: 0.2.0

configMapGenerator:
  - name: waypost
    # List a zone file or a coverage zone file here too.
    files: [cdn.toml]
    options:
      # A new name would restart every pod, where a reload is enough.
      disableNameSuffixHash: true
