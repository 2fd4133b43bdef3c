// NetworkPolicy and ClusterNetworkPolicy as their specifications read, on the raw objects. It shares no code with podwire.
import { BlockList, isIPv6 } from "node:net";

type Labels = Record<string, string>;

export interface Selector {
  matchLabels?: Labels;
  matchExpressions?: { key: string; operator: string; values?: string[] }[];
}

export interface Peer {
  podSelector?: Selector;
  namespaceSelector?: Selector;
  ipBlock?: { cidr: string; except?: string[] };
}

export interface Port {
  protocol?: string;
  port?: number | string;
  endPort?: number;
}

export interface Spec {
  podSelector: Selector;
  policyTypes?: string[];
  ingress?: { from?: Peer[]; ports?: Port[] }[];
  egress?: { to?: Peer[]; ports?: Port[] }[];
}

export interface ClusterPeer {
  namespaces?: Selector;
  pods?: { namespaceSelector?: Selector; podSelector: Selector };
  networks?: string[];
  nodes?: Selector;
}

type Destination = { destinationPort: { number?: number; range?: { start: number; end: number } } };

export interface ClusterRule {
  action: string;
  from?: ClusterPeer[];
  to?: ClusterPeer[];
  protocols?: { tcp?: Destination; udp?: Destination; sctp?: Destination; destinationNamedPort?: string }[];
}

export interface ClusterSpec {
  tier: string;
  priority: number;
  subject: ClusterPeer;
  ingress: ClusterRule[];
  egress: ClusterRule[];
}

export interface ModelPod {
  namespace: string;
  labels: Labels;
  ports: { name: string; containerPort: number; protocol: string }[];
}

export interface World {
  namespaces: Record<string, Labels>;
  policies: { namespace: string; spec: Spec }[];
  /** No two have the same priority. */
  clusterPolicies: ClusterSpec[];
}

export interface Connection {
  from: { address: string; pod?: ModelPod };
  /** `node` are the labels of the Node that has the address. */
  to: { address: string; pod?: ModelPod; node?: Labels };
  protocol: string;
  port: number;
}

export function isAllowed(world: World, connection: Connection): boolean {
  return sideAllows(world, connection, "Egress") && sideAllows(world, connection, "Ingress");
}

function sideAllows(world: World, connection: Connection, type: "Ingress" | "Egress"): boolean {
  return (
    tierAllows(world, connection, type, "Admin") ??
    namespaceAllows(world, connection, type) ??
    tierAllows(world, connection, type, "Baseline") ??
    true
  );
}

/** Undefined where the tier does not decide. */
function tierAllows(world: World, connection: Connection, type: string, tier: string): boolean | undefined {
  const [own, other] = type === "Egress" ? [connection.from, connection.to] : [connection.to, connection.from];
  for (const spec of world.clusterPolicies.toSorted((a, b) => a.priority - b.priority)) {
    if (spec.tier !== tier || !isClusterPeer(world, spec.subject, own)) continue;
    for (const { action, from, to, protocols } of type === "Egress" ? spec.egress : spec.ingress) {
      if (!(from ?? to ?? []).some((peer) => isClusterPeer(world, peer, other))) continue;
      if (protocols && !protocols.some((protocol) => isProtocol(protocol, connection))) continue;
      return action === "Pass" ? undefined : action === "Accept";
    }
  }
  return undefined;
}

function isClusterPeer(
  world: World,
  { namespaces, pods, networks, nodes }: ClusterPeer,
  end: Connection["to"],
): boolean {
  if (networks) return networks.some((cidr) => holds(cidr, end.address));
  if (nodes) return end.node !== undefined && selects(nodes, end.node);
  return isPeer(
    world,
    "",
    { namespaceSelector: namespaces ?? pods?.namespaceSelector ?? {}, podSelector: pods?.podSelector },
    end,
  );
}

function isProtocol(given: NonNullable<ClusterRule["protocols"]>[number], connection: Connection): boolean {
  const { protocol, port } = connection;
  if (given.destinationNamedPort) return isPort({ protocol, port: given.destinationNamedPort }, connection);
  const { number, range } = given[protocol.toLowerCase()]?.destinationPort ?? {};
  return port === number || (range !== undefined && range.start <= port && port <= range.end);
}

/** Undefined where no NetworkPolicy selects the pod. */
function namespaceAllows(world: World, connection: Connection, type: "Ingress" | "Egress"): boolean | undefined {
  const [own, other] = type === "Egress" ? [connection.from, connection.to] : [connection.to, connection.from];
  let isolated = false;
  for (const { namespace, spec } of world.policies) {
    if (own.pod?.namespace !== namespace || !selects(spec.podSelector, own.pod.labels)) continue;
    const types = spec.policyTypes ?? (spec.egress?.length ? ["Ingress", "Egress"] : ["Ingress"]);
    if (!types.includes(type)) continue;
    isolated = true;
    const rules: { from?: Peer[]; to?: Peer[]; ports?: Port[] }[] =
      (type === "Egress" ? spec.egress : spec.ingress) ?? [];
    for (const { from, to, ports = [] } of rules) {
      const peers = from ?? to ?? [];
      const peerFits = peers.length === 0 || peers.some((peer) => isPeer(world, namespace, peer, other));
      if (peerFits && (ports.length === 0 || ports.some((port) => isPort(port, connection)))) return true;
    }
  }
  return isolated ? false : undefined;
}

function isPeer(world: World, namespace: string, peer: Peer, { address, pod }: Connection["from"]): boolean {
  if (peer.ipBlock) {
    return holds(peer.ipBlock.cidr, address) && !peer.ipBlock.except?.some((cidr) => holds(cidr, address));
  }
  if (!pod || !selects(peer.podSelector ?? {}, pod.labels)) return false;
  if (!peer.namespaceSelector) return pod.namespace === namespace;
  return selects(peer.namespaceSelector, {
    ...world.namespaces[pod.namespace],
    "kubernetes.io/metadata.name": pod.namespace,
  });
}

function isPort({ protocol = "TCP", port, endPort }: Port, connection: Connection): boolean {
  if (protocol !== connection.protocol) return false;
  if (port === undefined) return true;
  if (typeof port === "number") return port <= connection.port && connection.port <= (endPort ?? port);
  return (connection.to.pod?.ports ?? []).some(
    (declared) =>
      declared.name === port && declared.protocol === protocol && declared.containerPort === connection.port,
  );
}

function selects({ matchLabels = {}, matchExpressions = [] }: Selector, labels: Labels): boolean {
  for (const key in matchLabels) if (labels[key] !== matchLabels[key]) return false;
  return matchExpressions.every(({ key, operator, values = [] }) => {
    if (operator === "Exists") return key in labels;
    if (operator === "DoesNotExist") return !(key in labels);
    return values.includes(labels[key]) === (operator === "In");
  });
}

function holds(cidr: string, address: string): boolean {
  const [network, length] = cidr.split("/");
  if (isIPv6(network) !== isIPv6(address)) return false;
  const family = isIPv6(address) ? "ipv6" : "ipv4";
  const list = new BlockList();
  list.addSubnet(network, Number(length), family);
  return list.check(address, family);
}
