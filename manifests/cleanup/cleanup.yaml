# Removes podwire from every node. A pod is ready once its node is clean.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: podwire-cleanup
  namespace: kube-system
  labels: &labels
    app.kubernetes.io/name: podwire
    app.kubernetes.io/component: cleanup
spec:
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      # No higher than the agent's, so that it never evicts one.
      priorityClassName: system-node-critical
      hostNetwork: true
      terminationGracePeriodSeconds: 1
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      # Applied to a cluster where podwire still runs, this waits and harms nothing.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              namespaceSelector: {}
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: podwire
                  app.kubernetes.io/component: agent
      initContainers:
        - name: cleanup
          image: podwire
          imagePullPolicy: IfNotPresent
          args: [cleanup, --sysctl-dir=/host/proc/sys/net]
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: &privileges
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts: &mounts
            - { name: cni-bin, mountPath: /opt/cni/bin }
            - { name: cni-conf, mountPath: /etc/cni/net.d }
            - { name: state, mountPath: /var/lib/podwire }
            - { name: sysctl, mountPath: /host/proc/sys/net }
      # A DaemonSet needs a container that keeps running.
      containers:
        - name: done
          image: podwire
          imagePullPolicy: IfNotPresent
          args: [cleanup, --sysctl-dir=/host/proc/sys/net, --wait]
          securityContext: *privileges
          volumeMounts: *mounts
      volumes:
        - name: cni-bin
          hostPath: { path: /opt/cni/bin, type: DirectoryOrCreate }
        - name: cni-conf
          hostPath: { path: /etc/cni/net.d, type: DirectoryOrCreate }
        - name: state
          hostPath: { path: /var/lib/podwire, type: DirectoryOrCreate }
        - name: sysctl
          hostPath: { path: /proc/sys/net, type: Directory }
