apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# The chart holds the files that both share, since npm packs no symlink.
resources:
  - chart/crds/addresspools.yaml
  - chart/crds/addressblocks.yaml
  - chart/crds/networks.yaml
  - chart/crds/bgppeers.yaml
  - chart/templates/access/roles.yaml
  - chart/templates/access/node-policies.yaml
  - accounts.yaml
  - agent.yaml
  - controller.yaml
# The ConfigMap's name follows its content, so a change rolls out a pod at a time and stops at the first that refuses it.
configMapGenerator:
  - name: podwire
    namespace: kube-system
    files: [config.yaml]
    options:
      labels:
        app.kubernetes.io/name: podwire
images:
  - name: podwire
    newName: localhost/podwire
    newTag: 0.1.0
# A second controller stands by. Each needs a node of its own, or upgrades stall.
replicas:
  - name: podwire-controller
    count: 1
