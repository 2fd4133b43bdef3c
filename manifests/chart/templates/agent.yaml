{{- $agent := list . "agent" }}
{{- $bin := include "podwire.directory" (list . "cniBinDir" "/opt/cni/bin") }}
{{- $conf := include "podwire.directory" (list . "cniConfDir" "/etc/cni/net.d") }}
{{- $records := include "podwire.directory" (list . "cniStateDir" "/var/lib/cni") }}
{{- $fastPath := has (get (include "podwire.settings" . | fromJson) "fastPath" | lower) (list "true" "yes" "on" "1") }}
{{- $state := include "podwire.directory" (list . "stateDir" "/var/lib/podwire") -}}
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
      nodeSelector: {{ merge dict (.Values.agent.nodeSelector | default dict) (dict "kubernetes.io/os" "linux") | toJson }}
      tolerations: {{ dig "tolerations" (list (dict "operator" "Exists")) .Values.agent | toJson }}
      containers:
        - {{- include "podwire.container" $agent | nindent 10 }}
          env:
            - { name: PODWIRE_NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN{{ if $fastPath }}, BPF, PERFMON{{ end }}] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: cni-bin, mountPath: {{ $bin }} }
            - { name: cni-conf, mountPath: {{ $conf }} }
            - { name: state, mountPath: {{ $state }} }
            - { name: sysctl, mountPath: /host/proc/sys/net }
            - { name: config, mountPath: /etc/podwire, readOnly: true }
            {{- if .Values.agent.flannelMigration }}
            - { name: cni-state, mountPath: {{ $records }} }
            - { name: flannel-run, mountPath: /run/flannel }
            - { name: xtables-lock, mountPath: /run/xtables.lock }
            {{- end }}
      volumes:
        - { name: cni-bin, hostPath: { path: {{ $bin }}, type: DirectoryOrCreate } }
        - { name: cni-conf, hostPath: { path: {{ $conf }}, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: {{ $state }}, type: DirectoryOrCreate } }
        - { name: sysctl, hostPath: { path: /proc/sys/net, type: Directory } }
        - { name: config, configMap: { name: podwire } }
        {{- if .Values.agent.flannelMigration }}
        - { name: cni-state, hostPath: { path: {{ $records }}, type: DirectoryOrCreate } }
        - { name: flannel-run, hostPath: { path: /run/flannel, type: DirectoryOrCreate } }
        - { name: xtables-lock, hostPath: { path: /run/xtables.lock, type: FileOrCreate } }
        {{- end }}
