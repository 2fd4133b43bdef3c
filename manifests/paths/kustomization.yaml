# For a runtime that keeps its plugins and their config elsewhere. The paths below are those of k3s.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { kind: DaemonSet, name: podwire-agent }
    patch: |
      - { op: replace, path: /spec/template/spec/volumes/0/hostPath/path, value: &bin /var/lib/rancher/k3s/data/cni }
      - { op: replace, path: /spec/template/spec/volumes/1/hostPath/path, value: &conf /var/lib/rancher/k3s/agent/etc/cni/net.d }
      - { op: replace, path: /spec/template/spec/containers/0/volumeMounts/0/mountPath, value: *bin }
      - { op: replace, path: /spec/template/spec/containers/0/volumeMounts/1/mountPath, value: *conf }
      - { op: add, path: /spec/template/spec/containers/0/env/-, value: { name: PODWIRE_CNI_BIN_DIR, value: *bin } }
      - { op: add, path: /spec/template/spec/containers/0/env/-, value: { name: PODWIRE_CNI_CONF_DIR, value: *conf } }
  - target: { kind: DaemonSet, name: podwire-cleanup }
    patch: |
      - { op: replace, path: /spec/template/spec/volumes/0/hostPath/path, value: /var/lib/rancher/k3s/data/cni }
      - { op: replace, path: /spec/template/spec/volumes/1/hostPath/path, value: /var/lib/rancher/k3s/agent/etc/cni/net.d }
