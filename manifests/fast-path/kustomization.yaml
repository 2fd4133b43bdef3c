# The capabilities that the setting fastPath needs.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { kind: DaemonSet, name: podwire-agent }
    patch: |
      - { op: add, path: &capabilities /spec/template/spec/containers/0/securityContext/capabilities/add/-, value: BPF }
      - { op: add, path: *capabilities, value: PERFMON }
