# What KubeCluster needs to have the operator create a cluster, watch it start, and remove it.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dkmeans
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dkmeans
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters, daskworkergroups, daskworkergroups/scale, daskautoscalers]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [pods, pods/status, pods/log, services]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dkmeans
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dkmeans}
subjects:
  - {kind: ServiceAccount, name: dkmeans}
