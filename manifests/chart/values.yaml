image:
  repository: localhost/podwire
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Such as [{ name: my-registry }].
  pullSecrets: []

# Settings of the controller and the agents; docs/configuration.md lists every key. The host's directories are
# mounted from wherever cniBinDir, cniConfDir and stateDir say.
config: {}

# Where /metrics and the probes are served: 127.0.0.1, or 0.0.0.0 for a scraper on another host.
listenHost: 127.0.0.1

agent:
  port: 9277
  maxUnavailable: 1
  resources:
    requests: { cpu: 20m, memory: 128Mi }

controller:
  port: 9278
  # A second controller stands by. Each needs a node of its own, or upgrades stall.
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
