/** Every annotation that podwire reads or writes. */
export const ANNOTATION = {
  /** Node, by the controller: the node's blocks. */
  podCidrs: "podwire.io/pod-cidrs",
  /** Node, by its agent: what it uses, wants and gives back. */
  report: "podwire.io/report",
  /** Node, by its agent: its part in each Network. */
  networkReport: "podwire.io/network-report",
  /** Node, by an operator: the address at which peers reach the node's tunnel. */
  endpoint: "podwire.io/endpoint",
  /** Node, by an operator: the node's addresses, at most one of each family. */
  nodeIp: "podwire.io/node-ip",
  /** Node, by an operator. */
  mtu: "podwire.io/mtu",
  /** Node, by an operator. */
  mode: "podwire.io/mode",
  /** Node, by an operator: each new value has its agent replace its WireGuard key. */
  rotateKey: "podwire.io/rotate-key",
  /** Node, by `podwire migrate` or an operator: how far its agent is to go in taking over from flannel. */
  takeover: "podwire.io/takeover",
  /** flannel's DaemonSet, by `podwire migrate`: the strategy to put back once no node is converted. */
  updateStrategy: "podwire.io/update-strategy",
  /** Pod or Namespace: the pool to draw on. */
  pool: "podwire.io/pool",
  /** Namespace: with "audit", its NetworkPolicies report what they would deny, and deny nothing. */
  policyMode: "podwire.io/policy-mode",
  /** The controller's Lease: its holder's release, a space, and the holder. */
  release: "podwire.io/release",
  /** Pod: its static addresses. */
  ip: "podwire.io/ip",
  /** Pod of a StatefulSet: "true" keeps its addresses for it. */
  sticky: "podwire.io/sticky",
  /** Pod: the Networks that it joins. */
  networks: "podwire.io/networks",
  /** An AddressPool that the controller made: the settings, or the Network, that it was last made from. */
  configured: "podwire.io/configured",
  /** The default AddressPool, by the controller: where it found the ranges that no setting gave. */
  source: "podwire.io/source",
} as const;
