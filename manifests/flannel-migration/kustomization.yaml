# Mounts what podwire migrate flannel needs, where the mounts that it adds itself would be undone.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { kind: DaemonSet, name: podwire-agent }
    patch: |
      - { op: add, path: &mounts /spec/template/spec/containers/0/volumeMounts/-, value: { name: cni-state, mountPath: /var/lib/cni } }
      - { op: add, path: *mounts, value: { name: flannel-run, mountPath: /run/flannel } }
      - { op: add, path: *mounts, value: { name: xtables-lock, mountPath: /run/xtables.lock } }
      - { op: add, path: &volumes /spec/template/spec/volumes/-, value: { name: cni-state, hostPath: { path: /var/lib/cni, type: DirectoryOrCreate } } }
      - { op: add, path: *volumes, value: { name: flannel-run, hostPath: { path: /run/flannel, type: DirectoryOrCreate } } }
      - { op: add, path: *volumes, value: { name: xtables-lock, hostPath: { path: /run/xtables.lock, type: FileOrCreate } } }
