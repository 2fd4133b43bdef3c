image:
  repository: localhost/podwire
  # Empty means the chart's appVersion.
  tag: ""
  # Such as sha256:0123..., to pin the image whatever its tag names.
  digest: ""
  pullPolicy: IfNotPresent
  # Such as [{ name: my-registry }].
  pullSecrets: []

# Settings of the controller and the agents; docs/configuration.md lists every key. The host's directories are
# mounted from wherever cniBinDir, cniConfDir and stateDir say. fastPath: true also gives the agents the capabilities
# BPF and PERFMON.
config: {}

# Where /metrics and the probes are served, with no authentication: 127.0.0.1 for the node alone, 0.0.0.0 for every
# IPv4 address, or "::" for every address of both families.
listenHost: 127.0.0.1

agent:
  port: 9277
  maxUnavailable: 1
  # Mounts what podwire migrate flannel needs, where the mounts that it adds itself would be undone.
  flannelMigration: false
  resources:
    requests: { cpu: 20m, memory: 128Mi }
  # A node that these three leave out has no pod network.
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  affinity: {}
  podAnnotations: {}
  podLabels: {}

controller:
  port: 9278
  # A second controller stands by. Each needs a node of its own, so an upgrade runs no more than there are nodes.
  replicas: 1
  resources:
    requests: { cpu: 20m, memory: 128Mi }
  nodeSelector:
    kubernetes.io/os: linux
  # The taints of a new cluster. Tolerating all would keep a replica on a drained or dead node.
  tolerations:
    - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoSchedule }
    - { key: node.kubernetes.io/network-unavailable, operator: Exists }
    - { key: node.cloudprovider.kubernetes.io/uninitialized, operator: Exists }
    - { key: node-role.kubernetes.io/control-plane, operator: Exists }
    - { key: CriticalAddonsOnly, operator: Exists }
  affinity: {}
  podAnnotations: {}
  podLabels: {}
  # Lets drains evict one replica at a time.
  podDisruptionBudget:
    enabled: false

# These two need the Prometheus Operator's CRDs. Their labels are those by which your Prometheus selects them.
podMonitor:
  # Also set listenHost.
  enabled: false
  labels: {}
  # Such as 30s. Empty means Prometheus's own.
  interval: ""

prometheusRule:
  enabled: false
  labels: {}
