{{- $agent := list . "agent" }}
{{- $bin := .Values.config.cniBinDir | default "/opt/cni/bin" | quote }}
{{- $conf := .Values.config.cniConfDir | default "/etc/cni/net.d" | quote }}
{{- $state := .Values.config.stateDir | default "/var/lib/podwire" | quote -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: podwire-agent
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "podwire.labels" $agent }}
spec:
  selector:
    matchLabels: {{ include "podwire.labels" $agent }}
  minReadySeconds: 5
  updateStrategy:
    rollingUpdate: { maxUnavailable: {{ toJson .Values.agent.maxUnavailable }} }
  template:
    metadata:
      {{- include "podwire.podMetadata" $agent | nindent 6 }}
    spec:
      {{- include "podwire.pod" $agent | nindent 6 }}
      priorityClassName: system-node-critical
      nodeSelector: { kubernetes.io/os: linux }
      tolerations: [{ operator: Exists }]
      containers:
        - {{- include "podwire.container" $agent | nindent 10 }}
          env:
            - { name: PODWIRE_NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: cni-bin, mountPath: {{ $bin }} }
            - { name: cni-conf, mountPath: {{ $conf }} }
            - { name: state, mountPath: {{ $state }} }
            - { name: sysctl, mountPath: /host/proc/sys/net }
            - { name: config, mountPath: /etc/podwire, readOnly: true }
      volumes:
        - { name: cni-bin, hostPath: { path: {{ $bin }}, type: DirectoryOrCreate } }
        - { name: cni-conf, hostPath: { path: {{ $conf }}, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: {{ $state }}, type: DirectoryOrCreate } }
        - { name: sysctl, hostPath: { path: /proc/sys/net, type: Directory } }
        - { name: config, configMap: { name: podwire } }
