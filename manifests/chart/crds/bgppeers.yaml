---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: bgppeers.podwire.io
spec:
  group: podwire.io
  scope: Cluster
  names:
    kind: BGPPeer
    listKind: BGPPeerList
    plural: bgppeers
    singular: bgppeer
    categories: [podwire]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - { name: Address, type: string, jsonPath: .spec.address }
        - { name: ASN, type: integer, jsonPath: .spec.asn }
        - { name: Established, type: integer, jsonPath: .status.established }
        - { name: Nodes, type: integer, jsonPath: .status.nodes }
        - { name: Message, type: string, jsonPath: .status.message }
        - { name: Age, type: date, jsonPath: .metadata.creationTimestamp }
      schema:
        openAPIV3Schema:
          description: A router that nodes tell of their pods' addresses.
          type: object
          required: [spec]
          properties:
            spec:
              description: The router, the nodes that dial it, and what they announce.
              type: object
              required: [address, asn, localAsn]
              properties:
                address:
                  description: The router's IP address, or gateway for each node's default gateway.
                  type: string
                  maxLength: 45
                  x-kubernetes-validations:
                    - rule: self.lowerAscii() == 'gateway' || isIP(self)
                      message: must be an IP address, or gateway
                asn:
                  description: The router's AS number.
                  type: integer
                  format: int64
                  minimum: 1
                  maximum: 4294967294
                  x-kubernetes-validations:
                    - rule: self != 23456
                      message: 23456 is reserved; give the 4-byte number itself
                localAsn:
                  description: The nodes' AS number. The same as asn makes it iBGP.
                  type: integer
                  format: int64
                  minimum: 1
                  maximum: 4294967294
                  x-kubernetes-validations:
                    - rule: self != 23456
                      message: 23456 is reserved; give the 4-byte number itself
                port:
                  description: The router's TCP port.
                  type: integer
                  minimum: 1
                  maximum: 65535
                  default: 179
                nodeSelector:
                  description: The nodes that open a session. All, if absent.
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
                pools:
                  description: The pools whose addresses are announced. All if absent, and none if empty.
                  type: array
                  maxItems: 64
                  items: { type: string, maxLength: 253 }
                loadBalancers:
                  description: Services' load-balancer addresses are announced if they lie in one of these ranges.
                  type: array
                  maxItems: 64
                  items:
                    type: string
                    maxLength: 49
                    x-kubernetes-validations:
                      - rule: isCIDR(self) && cidr(self) == cidr(self).masked()
                        message: must be a range with no host bits, such as 203.0.113.0/24
                communities:
                  description: Attached to every route. Each is standard (64512:7), large (64512:7:1) or no-export.
                  type: array
                  maxItems: 32
                  items:
                    type: string
                    maxLength: 32
                    x-kubernetes-validations:
                      - rule: >-
                          self.lowerAscii() == 'no-export' || (self.matches('^[0-9]{1,10}(:[0-9]{1,10}){1,2}$') &&
                          self.split(':', 3).all(part, int(part) < (self.matches(':.*:') ? 4294967296 : 65536)))
                        message: must be no-export, or the like of 64512:7 or 64512:7:1
                holdTimeSeconds:
                  description: How long either end may be silent. The router's is used if it is shorter.
                  type: integer
                  minimum: 3
                  maximum: 65535
                  default: 90
                restartTimeSeconds:
                  description: How long the router keeps the routes of a node whose agent has stopped.
                  type: integer
                  minimum: 1
                  maximum: 4095
                  default: 300
                connectRetrySeconds:
                  description: The longest wait between two tries to connect.
                  type: integer
                  minimum: 1
                  maximum: 3600
                  default: 10
                multihop:
                  description: Lets an eBGP session cross other routers.
                  type: boolean
                password:
                  description: The TCP MD5 password. While it cannot be read there is no session.
                  type: object
                  x-kubernetes-validations:
                    - rule: has(self.secretKeyRef) != has(self.file)
                      message: give either secretKeyRef or file
                  properties:
                    secretKeyRef:
                      description: A Secret in podwire's namespace.
                      type: object
                      required: [name, key]
                      properties:
                        name:
                          description: Its name. As installed, the agents may read only podwire-bgp.
                          type: string
                          maxLength: 253
                        key:
                          description: The key that holds the password.
                          type: string
                          minLength: 1
                          maxLength: 253
                    file:
                      description: An absolute path, as the agent sees it.
                      type: string
                      maxLength: 255
                      pattern: ^/
            status:
              description: Written by the controller, from the nodes' reports.
              type: object
              properties:
                established:
                  description: The sessions that are up.
                  type: integer
                nodes:
                  description: The nodes that should have one.
                  type: integer
                message:
                  description: What is wrong, if anything is.
                  type: string
