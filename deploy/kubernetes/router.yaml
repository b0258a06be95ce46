apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: waypost-router
spec:
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: waypost
      app.kubernetes.io/component: router
  # One at a time, and each must be back in the routers' answers before the next leaves.
  minReadySeconds: 20
  updateStrategy:
    rollingUpdate: { maxUnavailable: 1 }
  template:
    metadata:
      labels: *labels
    spec:
      nodeSelector:
        waypost/router: "true"
      # Clients must reach this very machine, and arrive with their own addresses.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      serviceAccountName: waypost-router
      # Above routing.ttl plus limits.shutdown_timeout. Raise it when you raise those.
      terminationGracePeriodSeconds: 360
      securityContext:
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # The kubelet makes a hostPath as root, and fsGroup does not apply to it.
        - name: own-state
          image: waypost
          command: [chown, "10001:10001", /var/lib/waypost]
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [CHOWN] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/waypost }
      containers:
        - name: router
          image: waypost
          args: [router]
          env:
            - name: WAYPOST_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
            - name: WAYPOST_SECRET
              valueFrom:
                secretKeyRef: { name: waypost, key: secret }
          ports:
            - { name: admin, containerPort: 9180 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 3
          # Patient, since killing a node that is only busy makes a crowd worse.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: 500m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_BIND_SERVICE] }
          volumeMounts:
            - { name: config, mountPath: /etc/waypost, readOnly: true }
            - { name: state, mountPath: /var/lib/waypost }
      volumes:
        - name: config
          configMap: { name: waypost }
        - name: state
          hostPath: { path: /var/lib/waypost, type: DirectoryOrCreate }
