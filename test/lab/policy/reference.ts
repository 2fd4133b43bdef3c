// NetworkPolicy as its specification reads, on the raw objects. It shares no code with podwire.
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

export interface ModelPod {
  namespace: string;
  labels: Labels;
  ports: { name: string; containerPort: number; protocol: string }[];
}

export interface World {
  namespaces: Record<string, Labels>;
  policies: { namespace: string; spec: Spec }[];
}

export interface Connection {
  from: { address: string; pod?: ModelPod };
  to: { address: string; pod?: ModelPod };
  protocol: string;
  port: number;
}

export function isAllowed(world: World, connection: Connection): boolean {
  return sideAllows(world, connection, "Egress") && sideAllows(world, connection, "Ingress");
}

function sideAllows(world: World, connection: Connection, type: "Ingress" | "Egress"): boolean {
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
  return !isolated;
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
