apiVersion: apps/v1
kind: Deployment
metadata:
  name: podwire-controller
  namespace: kube-system
  labels: &labels
    app.kubernetes.io/name: podwire
    app.kubernetes.io/component: controller
spec:
  selector:
    matchLabels: *labels
  # A replica holds a port of its node, which keeps replicas apart and may leave no room for a spare.
  # Recreate would wait for ever for a pod on a dead node.
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: podwire-controller
      priorityClassName: system-cluster-critical
      # There is no pod network until the controller has run.
      hostNetwork: true
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      nodeSelector:
        kubernetes.io/os: linux
      # The taints of a new cluster. Tolerating all would keep a replica on a drained or dead node.
      tolerations:
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoSchedule }
        - { key: node.kubernetes.io/network-unavailable, operator: Exists }
        - { key: node.cloudprovider.kubernetes.io/uninitialized, operator: Exists }
        - { key: node-role.kubernetes.io/control-plane, operator: Exists }
        - { key: CriticalAddonsOnly, operator: Exists }
        # Leave a failed node sooner than the default of five minutes.
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 15 }
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 60 }
      containers:
        - name: controller
          image: podwire
          imagePullPolicy: IfNotPresent
          args:
            - controller
            - --config=/etc/podwire/config.yaml
            - --listen=127.0.0.1:9278
          ports:
            - { name: http, containerPort: 9278 }
          startupProbe:
            httpGet: { host: 127.0.0.1, port: http, path: /healthz }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { host: 127.0.0.1, port: http, path: /healthz }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { host: 127.0.0.1, port: http, path: /readyz }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 20m, memory: 128Mi }
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: config, mountPath: /etc/podwire, readOnly: true }
      volumes:
        - name: config
          configMap: { name: podwire }
