---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: addresspools.podwire.io
spec:
  group: podwire.io
  scope: Cluster
  names:
    kind: AddressPool
    listKind: AddressPoolList
    plural: addresspools
    singular: addresspool
    shortNames: [pwpool]
    categories: [podwire]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - { name: CIDRs, type: string, jsonPath: .status.cidrs }
        - { name: State, type: string, jsonPath: .spec.state }
        - { name: Accepted, type: string, jsonPath: '.status.conditions[?(@.type=="Accepted")].status' }
        - { name: Priority, type: integer, jsonPath: .spec.priority }
        - { name: IPv4-Used, type: string, jsonPath: .status.ipv4.addresses.used }
        - { name: IPv4-Free, type: string, jsonPath: .status.ipv4.addresses.free }
        - { name: IPv4-Free-Blocks, type: string, jsonPath: .status.ipv4.blocks.free }
        - { name: IPv6-Free-Blocks, type: string, jsonPath: .status.ipv6.blocks.free }
        - { name: Message, type: string, priority: 1, jsonPath: '.status.conditions[?(@.type=="Accepted")].message' }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
      schema:
        openAPIV3Schema:
          description: Ranges of pod addresses, which the controller leases to nodes in blocks.
          type: object
          required: [spec]
          properties:
            spec:
              description: The ranges, and who may use them.
              type: object
              x-kubernetes-validations:
                - rule: has(self.ipv4) || has(self.ipv6)
                  message: give ipv4.cidrs, ipv6.cidrs or both
              properties:
                ipv4:
                  description: The IPv4 ranges, and the size of their blocks.
                  type: object
                  required: [cidrs]
                  properties:
                    cidrs:
                      description: The pool's ranges. Blocks in a range that is removed are drained.
                      type: array
                      minItems: 1
                      maxItems: 256
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) && cidr(self) == cidr(self).masked() && cidr(self).ip().family() == 4
                            message: must be an IPv4 range with no host bits, such as 10.244.0.0/16
                    blockSize:
                      description: The prefix length of new blocks.
                      type: integer
                      minimum: 8
                      maximum: 30
                      default: 24
                ipv6:
                  description: The IPv6 ranges, and the size of their blocks.
                  type: object
                  required: [cidrs]
                  properties:
                    cidrs:
                      description: The pool's ranges. Blocks in a range that is removed are drained.
                      type: array
                      minItems: 1
                      maxItems: 256
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) && cidr(self) == cidr(self).masked() && cidr(self).ip().family() == 6
                            message: must be an IPv6 range with no host bits, such as fd00:10:244::/56
                    blockSize:
                      description: The prefix length of new blocks.
                      type: integer
                      minimum: 8
                      maximum: 126
                      default: 64
                exclude:
                  description: Ranges that no block may touch.
                  type: array
                  maxItems: 256
                  items:
                    type: string
                    maxLength: 49
                    x-kubernetes-validations:
                      - rule: isCIDR(self) && cidr(self) == cidr(self).masked()
                        message: must be a range with no host bits, such as 10.244.0.0/16
                static:
                  description: Ranges that are set aside for pods that name their address.
                  type: array
                  maxItems: 256
                  items:
                    type: string
                    maxLength: 49
                    x-kubernetes-validations:
                      - rule: isCIDR(self) && cidr(self) == cidr(self).masked()
                        message: must be a range with no host bits, such as 10.244.0.0/16
                nodeSelector:
                  description: The nodes that may hold its blocks. All, if absent.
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
                namespaceSelector:
                  description: The namespaces whose pods may use it. All, if absent.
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
                priority:
                  description: Of the pools that a pod may use, the highest with room serves it.
                  type: integer
                  format: int32
                  default: 0
                masquerade:
                  description: Whether traffic that leaves the cluster takes its node's address.
                  type: boolean
                  default: true
                maxBlocksPerNode:
                  description: The most blocks of each family that one node may hold. A larger range counts by its size.
                  type: integer
                  minimum: 1
                  maximum: 256
                  default: 16
                maxClaimsPerNamespace:
                  description: The most static and sticky addresses of each family that one namespace may hold. Any number, if absent.
                  type: integer
                  format: int32
                  minimum: 0
                state:
                  description: Disabled leases no more blocks. Draining also closes its blocks, and takes each back when it is empty.
                  type: string
                  enum: [Active, Disabled, Draining]
                  default: Active
            status:
              description: What the controller has made of the pool. Counts of used addresses trail the pods.
              type: object
              properties:
                cidrs:
                  description: The ranges in force.
                  type: array
                  items: { type: string }
                encrypted:
                  description: Every node has been set to encrypt, so pods' packets are never sent or accepted in clear.
                  type: boolean
                ipv4:
                  description: Exact counts, as decimal text.
                  type: object
                  properties:
                    addresses:
                      description: Addresses that pods can have.
                      type: object
                      properties:
                        total:
                          description: Those in leased blocks, free blocks and static ranges.
                          type: string
                        used:
                          description: Those that pods hold, or that are parked for them.
                          type: string
                        free:
                          description: The total less those used.
                          type: string
                    blocks:
                      description: Blocks, not counting static and sticky addresses.
                      type: object
                      properties:
                        total:
                          description: Those used and those free.
                          type: string
                        used:
                          description: Those that exist, in any phase.
                          type: string
                        free:
                          description: How many more fit in the ranges.
                          type: string
                ipv6:
                  description: Exact counts, as decimal text.
                  type: object
                  properties:
                    addresses:
                      description: Addresses that pods can have.
                      type: object
                      properties:
                        total:
                          description: Those in leased blocks, free blocks and static ranges.
                          type: string
                        used:
                          description: Those that pods hold, or that are parked for them.
                          type: string
                        free:
                          description: The total less those used.
                          type: string
                    blocks:
                      description: Blocks, not counting static and sticky addresses.
                      type: object
                      properties:
                        total:
                          description: Those used and those free.
                          type: string
                        used:
                          description: Those that exist, in any phase.
                          type: string
                        free:
                          description: How many more fit in the ranges.
                          type: string
                conditions:
                  description: One condition, Accepted, which says whether the ranges in the spec are in force.
                  type: array
                  items:
                    type: object
                    required: [type, status, reason, message, lastTransitionTime]
                    properties:
                      type:
                        description: Always Accepted.
                        type: string
                      status:
                        description: True or False.
                        type: string
                      reason:
                        description: Accepted, Overlap or Invalid.
                        type: string
                      message:
                        description: The cause, in words.
                        type: string
                      lastTransitionTime:
                        description: When the status last changed.
                        type: string
                        format: date-time
