apiVersion: v2
name: podwire
description: A Kubernetes pod network and IPAM
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.32.0-0"
