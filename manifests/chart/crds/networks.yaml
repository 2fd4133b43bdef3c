---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: networks.podwire.io
spec:
  group: podwire.io
  scope: Cluster
  names:
    kind: Network
    listKind: NetworkList
    plural: networks
    singular: network
    shortNames: [pwnet]
    categories: [podwire]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - { name: Type, type: string, jsonPath: .spec.type }
        - { name: IPv4, type: string, jsonPath: .spec.pool.ipv4 }
        - { name: IPv6, type: string, jsonPath: .spec.pool.ipv6 }
        - { name: Attachments, type: integer, jsonPath: .status.attachments }
        - { name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status' }
        - { name: Number, type: integer, priority: 1, jsonPath: .status.number }
        - { name: Message, type: string, priority: 1, jsonPath: '.status.conditions[?(@.type=="Ready")].message' }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
      schema:
        openAPIV3Schema:
          description: A further network, apart from the default one and from every other.
          type: object
          required: [spec]
          properties:
            metadata:
              type: object
              properties:
                name: { type: string, maxLength: 32, pattern: "^[-a-z0-9]+$" }
            spec:
              description: The kind of network, its addresses, and who may join.
              type: object
              required: [type, pool]
              x-kubernetes-validations:
                - rule: self.type == 'bridged' || !(has(self.gateway) || has(self.port))
                  message: gateway and port are only for a bridged network
                - rule: "!has(self.podSelector) || has(self.namespaces)"
                  message: podSelector needs namespaces, in which to look for pods
                - rule: "!has(self.mtu) || !has(self.pool.ipv6) || self.mtu >= 1280"
                  message: mtu must be at least 1280 for IPv6
                - rule: self.type != 'routed' || !has(self.routes) || self.routes.all(route, has(route.via))
                  message: each route of a routed network needs via, the member that it leads to
              properties:
                type:
                  description: >-
                    routed gives each member a route of its own, bridged is one Ethernet segment across nodes, and wire is
                    a cable between two members. It cannot change.
                  type: string
                  enum: [routed, bridged, wire]
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: cannot change; make another Network
                pool:
                  description: Its addresses. They may not overlap any other pool.
                  type: object
                  x-kubernetes-validations:
                    - rule: has(self.ipv4) || has(self.ipv6)
                      message: give ipv4, ipv6 or both
                    - rule: >-
                        (has(self.ipv4) ? has(oldSelf.ipv4) && self.ipv4 == oldSelf.ipv4 : !has(oldSelf.ipv4)) &&
                        (has(self.ipv6) ? has(oldSelf.ipv6) && self.ipv6 == oldSelf.ipv6 : !has(oldSelf.ipv6))
                      message: the ranges cannot change; make another Network
                  properties:
                    ipv4:
                      description: The IPv4 range, of at least a /30. It cannot change.
                      type: string
                      maxLength: 49
                      x-kubernetes-validations:
                        - rule: >-
                            isCIDR(self) && cidr(self) == cidr(self).masked() &&
                            cidr(self).ip().family() == 4 && cidr(self).prefixLength() <= 30
                          message: must be an IPv4 range of at least a /30 with no host bits, such as 10.80.0.0/16
                    ipv6:
                      description: The IPv6 range, of at least a /112. It cannot change.
                      type: string
                      maxLength: 49
                      x-kubernetes-validations:
                        - rule: >-
                            isCIDR(self) && cidr(self) == cidr(self).masked() &&
                            cidr(self).ip().family() == 6 && cidr(self).prefixLength() <= 112
                          message: must be an IPv6 range of at least a /112 with no host bits, such as fd00:80::/64
                    blockSize:
                      description: The prefix length of the IPv4 blocks that nodes lease.
                      type: integer
                      minimum: 24
                      maximum: 30
                    maxBlocksPerNode:
                      description: The most blocks of each family that one node may hold. By default 16.
                      type: integer
                      minimum: 1
                      maximum: 256
                    exclude:
                      description: Ranges that no block may touch.
                      type: array
                      maxItems: 128
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) && cidr(self) == cidr(self).masked()
                            message: must be a range with no host bits, such as 10.80.0.0/26
                mtu:
                  description: That of new attachments. By default, the most that the node's tunnel carries.
                  type: integer
                  minimum: 576
                  maximum: 65535
                gateway:
                  description: The address of a router on a bridged network, and the next hop of routes that name none.
                  type: string
                  maxLength: 45
                  x-kubernetes-validations:
                    - rule: isIP(self)
                      message: must be an address
                routes:
                  description: Routes that each new attachment is given.
                  type: array
                  maxItems: 64
                  items:
                    type: object
                    required: [to]
                    properties:
                      to:
                        description: The destination range.
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) && cidr(self) == cidr(self).masked()
                            message: must be a range with no host bits, such as 198.51.100.0/24
                      via:
                        description: The next hop. A routed network requires it; a bridged one defaults to its gateway.
                        type: string
                        maxLength: 45
                        x-kubernetes-validations:
                          - rule: isIP(self)
                            message: must be an address
                namespaces:
                  description: The namespaces whose pods may join. All, if absent.
                  type: array
                  maxItems: 1024
                  items:
                    {
                      type: string,
                      maxLength: 253,
                      pattern: '^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$',
                    }
                podSelector:
                  description: Pods of those namespaces that join without an annotation, when they start.
                  type: object
                  properties:
                    matchLabels:
                      description: Labels that must all be present, with these values.
                      type: object
                      additionalProperties: { type: string }
                    matchExpressions:
                      description: Requirements on labels, which must all hold.
                      type: array
                      items:
                        type: object
                        required: [key, operator]
                        properties:
                          key:
                            description: The label's key.
                            type: string
                          operator:
                            description: How the label relates to the values.
                            type: string
                            enum: [In, NotIn, Exists, DoesNotExist]
                          values:
                            description: The values for In and NotIn. Exists and DoesNotExist take none.
                            type: array
                            items: { type: string }
                port:
                  description: An unused interface of one node, which joins a bridged network to the link behind it.
                  type: object
                  required: [node, interface]
                  properties:
                    node:
                      description: The node that has the interface.
                      type: string
                      maxLength: 253
                      pattern: '^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$'
                    interface:
                      description: The interface's name. It must have no address, route or other link on it.
                      type: string
                      pattern: '^[\w.-]{1,15}$'
            status:
              description: What the controller has made of the Network.
              type: object
              properties:
                number:
                  description: Its VNI and its routing table.
                  type: integer
                attachments:
                  description: How many members the nodes report.
                  type: integer
                conditions:
                  description: One condition, Ready, which says whether pods can join.
                  type: array
                  items:
                    type: object
                    required: [type, status, reason, message, lastTransitionTime]
                    properties:
                      type:
                        description: Always Ready.
                        type: string
                      status:
                        description: True or False.
                        type: string
                      reason:
                        description: Ready or NotReady.
                        type: string
                      message:
                        description: The cause, in words.
                        type: string
                      lastTransitionTime:
                        description: When the status last changed.
                        type: string
                        format: date-time
