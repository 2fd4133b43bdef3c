apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cleanup.yaml
images:
  - name: podwire
    newName: localhost/podwire
    newTag: 0.1.0
