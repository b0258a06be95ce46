# Routers read which pods the pool has. Edges learn that from the routers, and have no token.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: waypost-router
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: waypost-router
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: waypost-router
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: waypost-router }
subjects:
  - { kind: ServiceAccount, name: waypost-router }
