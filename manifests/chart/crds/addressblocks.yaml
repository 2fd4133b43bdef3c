---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: addressblocks.podwire.io
spec:
  group: podwire.io
  scope: Cluster
  names:
    kind: AddressBlock
    listKind: AddressBlockList
    plural: addressblocks
    singular: addressblock
    shortNames: [pwblock]
    categories: [podwire]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      selectableFields:
        - jsonPath: .spec.node
        - jsonPath: .spec.pool
      additionalPrinterColumns:
        - { name: CIDR, type: string, jsonPath: .spec.cidr }
        - { name: Pool, type: string, jsonPath: .spec.pool }
        - { name: Node, type: string, jsonPath: .spec.node }
        - { name: Phase, type: string, jsonPath: .spec.phase }
        - { name: Pod, type: string, jsonPath: .spec.claim.pod }
        - { name: Pinned, type: boolean, priority: 1, jsonPath: .spec.pinned }
        - { name: Node-Addresses, type: string, priority: 1, jsonPath: .spec.peer.addresses }
        - { name: Since, type: date, jsonPath: .spec.since }
      schema:
        openAPIV3Schema:
          description: A piece of a pool, held by one node. The controller writes these; an operator writes one only to pin it.
          type: object
          required: [spec]
          x-kubernetes-validations:
            - rule: self.metadata.name == self.spec.cidr.replace('.', '-').replace(':', '-').replace('/', '-')
              message: the name must be spec.cidr with "-" for each ".", ":" and "/", such as 10-244-1-0-24
          properties:
            metadata:
              type: object
              properties:
                name: { type: string, maxLength: 49 }
            spec:
              description: The range, and who holds it.
              type: object
              required: [cidr]
              x-kubernetes-validations:
                - rule: >-
                    !has(oldSelf.lease) || !has(self.lease) || self.lease.id != oldSelf.lease.id ||
                    (has(self.node) && has(oldSelf.node) && self.node == oldSelf.node)
                  message: a leased block cannot change its node, because pods there may hold its addresses
                - rule: has(self.node) || has(self.claim)
                  message: name the block's node; to keep a range out of use, list it in its pool's spec.exclude
              properties:
                cidr:
                  description: The range, from which the name follows.
                  type: string
                  maxLength: 49
                  x-kubernetes-validations:
                    - rule: isCIDR(self) && string(cidr(self).masked()) == self
                      message: must be a range in its shortest form with no host bits, such as 10.244.1.0/24
                node:
                  description: The node that holds the block. A parked address has none.
                  type: string
                  maxLength: 253
                pinned:
                  description: Keeps the block for its node, even while it is empty or the node is gone.
                  type: boolean
                pool:
                  description: The AddressPool that the range lies in.
                  type: string
                phase:
                  description: >-
                    Reserved is set aside for its node. Active is open to new pods. Recalled is closed, and freed when its
                    last pod ends. Quarantined has lost its Node, whose pods may still run. Parked is a sticky address
                    between two pods.
                  type: string
                  enum: [Reserved, Active, Recalled, Quarantined, Parked]
                since:
                  description: When the phase began.
                  type: string
                  format: date-time
                lease:
                  description: Present while pods may hold the block's addresses.
                  type: object
                  required: [id, since]
                  properties:
                    id:
                      description: Names this lease. The node gives the block back by reporting it.
                      type: string
                      maxLength: 64
                    since:
                      description: When the lease began. Of two blocks that overlap, the older lease wins.
                      type: string
                      format: date-time
                claim:
                  description: The pod whose static or sticky address this is.
                  type: object
                  required: [namespace, pod]
                  properties:
                    namespace:
                      description: The pod's namespace.
                      type: string
                    pod:
                      description: The pod's name.
                      type: string
                    statefulSet:
                      description: The pod's StatefulSet, if the address is sticky.
                      type: string
                masquerade:
                  description: Whether traffic that leaves the cluster takes its node's address. Copied from the pool.
                  type: boolean
                peer:
                  description: How other nodes reach the block's node.
                  type: object
                  required: [addresses]
                  properties:
                    addresses:
                      description: The node's address of each family, with the length of its subnet, such as 192.0.2.11/24.
                      type: array
                      maxItems: 2
                      items: { type: string }
                    endpoint:
                      description: Where tunnel packets go, if not to one of the addresses.
                      type: string
                    mode:
                      description: The node's mode. Absent until its agent has reported.
                      type: string
                      enum: [auto, direct, vxlan]
                    probes:
                      description: The node's agent answers path probes.
                      type: boolean
                    routed:
                      description: The IP families in which the node announces all its blocks by BGP.
                      type: array
                      maxItems: 2
                      items: { type: integer, enum: [4, 6] }
                    encryption:
                      description: Present while the node takes part in encryption.
                      type: object
                      required: [phase, port]
                      properties:
                        phase:
                          description: How far the node is in turning encryption on or off.
                          type: string
                          enum: [Starting, "On", Following, Stopping]
                        key:
                          description: Its WireGuard public key. Absent where it has none, or another node has the same.
                          type: string
                        port:
                          description: The UDP port at which it takes encrypted packets.
                          type: integer
                    takeover:
                      description: How far the node is in a takeover from flannel.
                      type: string
                      enum: [Standby, HandedBack, Converted, Switched, Finished]
                    flannel:
                      description: How flannel reaches the node. Present only during a takeover.
                      type: object
                      required: [backend, endpoints]
                      properties:
                        backend:
                          description: flannel's backend, such as vxlan or host-gw.
                          type: string
                        vni:
                          description: The network identifier of flannel's VXLAN.
                          type: integer
                        port:
                          description: The UDP port of flannel's VXLAN.
                          type: integer
                        directRouting:
                          description: Nodes on one link have plain routes, though the backend is vxlan.
                          type: boolean
                        endpoints:
                          description: Where flannel sends the node's packets, in each family.
                          type: array
                          maxItems: 2
                          items:
                            type: object
                            required: [address]
                            properties:
                              address:
                                description: The node's public address.
                                type: string
                              mac:
                                description: The MAC of flannel's VXLAN device there.
                                type: string
