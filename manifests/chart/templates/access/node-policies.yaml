# RBAC can grant only the whole status of every Node, and with it the labels and annotations.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: podwire-node-writes
  labels:
    app.kubernetes.io/name: podwire
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [nodes, nodes/status]
  matchConditions:
    # Any namespace, so that moving the install does not switch this off.
    - name: podwire-accounts
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:podwire-(agent|controller)$')
  variables:
    - name: agent
      expression: request.userInfo.username.endsWith(':podwire-agent')
    - name: own
      expression: "variables.agent ? ['podwire.io/report', 'podwire.io/network-report'] : ['podwire.io/pod-cidrs']"
    - name: versions
      expression: "[dyn(oldObject), dyn(object)]"
    - name: annotations
      expression: variables.versions.map(v, v.metadata.?annotations.orValue({}))
    - name: statuses
      expression: variables.versions.map(v, v.?status.orValue({}))
    - name: conditions
      expression: variables.statuses.map(s, s.?conditions.orValue([]).filter(c, c.type != 'NetworkUnavailable'))
  validations:
    - message: a podwire agent may write only the Node that it runs on
      reason: Forbidden
      expression: >-
        !variables.agent ||
        request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) == [object.metadata.name]
    - messageExpression: "'of the annotations, this account may change only ' + variables.own.join(' and ')"
      reason: Forbidden
      expression: >-
        variables.annotations.all(a, a.all(key,
        key in variables.own || variables.annotations[0][?key] == variables.annotations[1][?key]))
    - message: podwire may not change the spec, labels, owners or finalizers of a Node
      reason: Forbidden
      expression: >-
        object.?spec == oldObject.?spec &&
        object.metadata.?labels == oldObject.metadata.?labels &&
        object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences &&
        object.metadata.?finalizers == oldObject.metadata.?finalizers
    - message: of the status, podwire may change only the NetworkUnavailable condition
      reason: Forbidden
      expression: >-
        variables.conditions[0] == variables.conditions[1] &&
        variables.statuses.all(s, s.all(key,
        key == 'conditions' || variables.statuses[0][?key] == variables.statuses[1][?key]))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: podwire-node-writes
  labels:
    app.kubernetes.io/name: podwire
spec:
  policyName: podwire-node-writes
  validationActions: [Deny]
---
# A kubelet may write any annotation of its own Node, so it could otherwise do what its agent may not.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: podwire-kubelet-writes
  labels:
    app.kubernetes.io/name: podwire
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [nodes, nodes/status]
  matchConditions:
    - name: kubelets
      expression: request.userInfo.username.startsWith('system:node:')
  variables:
    - name: annotations
      expression: "[dyn(oldObject), dyn(object)].map(v, v == null ? {} : v.metadata.?annotations.orValue({}))"
  validations:
    - message: a kubelet may not change podwire.io annotations; set them with kubectl annotate node
      reason: Forbidden
      expression: >-
        variables.annotations.all(a, a.all(key,
        !key.startsWith('podwire.io/') || variables.annotations[0][?key] == variables.annotations[1][?key]))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: podwire-kubelet-writes
  labels:
    app.kubernetes.io/name: podwire
spec:
  policyName: podwire-kubelet-writes
  validationActions: [Deny]
