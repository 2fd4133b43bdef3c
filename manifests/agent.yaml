apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: podwire-agent
  namespace: kube-system
  labels: &labels
    app.kubernetes.io/name: podwire
    app.kubernetes.io/component: agent
spec:
  selector:
    matchLabels: *labels
  # A release that fails soon after it starts gets no further than one node.
  minReadySeconds: 5
  updateStrategy:
    rollingUpdate: { maxUnavailable: 1 }
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: podwire-agent
      priorityClassName: system-node-critical
      hostNetwork: true
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: podwire
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --config=/etc/podwire/config.yaml
            - --listen=127.0.0.1:9277
            - --sysctl-dir=/host/proc/sys/net
          env:
            - name: PODWIRE_NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          ports:
            - { name: http, containerPort: 9277 }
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
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN] }
            seccompProfile: { type: RuntimeDefault }
            # SELinux keeps an ordinary container from writing to the host's directories.
            seLinuxOptions: { type: spc_t }
          # The agent hands these paths to the runtime, so each is mounted where the host has it.
          volumeMounts:
            - { name: cni-bin, mountPath: /opt/cni/bin }
            - { name: cni-conf, mountPath: /etc/cni/net.d }
            - { name: state, mountPath: /var/lib/podwire }
            - { name: sysctl, mountPath: /host/proc/sys/net }
            - { name: config, mountPath: /etc/podwire, readOnly: true }
      volumes:
        - name: cni-bin
          hostPath: { path: /opt/cni/bin, type: DirectoryOrCreate }
        - name: cni-conf
          hostPath: { path: /etc/cni/net.d, type: DirectoryOrCreate }
        - name: state
          hostPath: { path: /var/lib/podwire, type: DirectoryOrCreate }
        - name: sysctl
          hostPath: { path: /proc/sys/net, type: Directory }
        - name: config
          configMap: { name: podwire }
