// Random labels and policies, from so few words that selectors often match and often miss.
import { Address, Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import type { ClusterSpec, Peer, Port, Selector, Spec } from "./reference.ts";

export const NAMESPACES = ["x", "y"];
export const PROTOCOLS = ["TCP", "UDP", "SCTP"] as const;
export const PORTS = [80, 81, 82];
export const MAX_POLICIES = 5;
export const MAX_CLUSTER_POLICIES = 4;

const key = fc.constantFrom("app", "tier");
const value = fc.constantFrom("a", "b");
const protocol = fc.constantFrom(...PROTOCOLS);
const number = fc.constantFrom(...PORTS);
const name = fc.constantFrom("web", "admin");
const some = <T>(item: fc.Arbitrary<T>, minLength: number, maxLength: number) =>
  fc.array(item, { minLength, maxLength });

const labels = fc.record({ app: value, tier: value }, { requiredKeys: [] });

const expression = fc.oneof(
  fc.record({ key, operator: fc.constantFrom("In", "NotIn"), values: some(value, 1, 2) }),
  fc.record({ key, operator: fc.constantFrom("Exists", "DoesNotExist") }),
);

const selector: fc.Arbitrary<Selector> = fc.oneof(
  fc.constant({}),
  fc.record({ matchLabels: labels }),
  fc.record({ matchExpressions: some(expression, 1, 2) }),
);

const byName = fc.constantFrom(...NAMESPACES).map((name) => ({ matchLabels: { "kubernetes.io/metadata.name": name } }));

const port: fc.Arbitrary<Port> = fc.oneof(
  fc.record({ protocol, port: number }, { requiredKeys: [] }),
  fc.record({ protocol, port: name }, { requiredKeys: ["port"] }),
  fc.record({ protocol, port: fc.constantFrom(1, 80, 81), endPort: fc.constantFrom(81, 82, 65535) }),
);

/** Ranges around the addresses in use, from one address to all, with holes around others. */
function ipBlock(addresses: string[]): fc.Arbitrary<Peer> {
  const around = fc
    .tuple(fc.constantFrom(...addresses), fc.constantFrom(0, 1, 2, 8, 16, 72, 128))
    .map(([text, bits]) => {
      const address = Address.parse(text);
      return Prefix.of(address, Math.max(0, Prefix.of(address).length - bits));
    });
  return fc.tuple(around, some(around, 0, 6)).map(([cidr, holes]) => {
    const except = holes.filter((hole) => cidr.contains(hole) && !cidr.equals(hole));
    return { ipBlock: { cidr: String(cidr), except: except.map(String) } };
  });
}

function spec(addresses: string[]): fc.Arbitrary<Spec> {
  const peer = fc.oneof(
    fc.record({ podSelector: selector }),
    fc.record(
      { namespaceSelector: fc.oneof(selector, byName), podSelector: selector },
      { requiredKeys: ["namespaceSelector"] },
    ),
    ipBlock(addresses),
  );
  const [peers, ports] = [some(peer, 0, 3), some(port, 0, 3)];
  return fc.record(
    {
      podSelector: selector,
      policyTypes: fc.constantFrom(["Ingress"], ["Egress"], ["Ingress", "Egress"]),
      ingress: some(fc.record({ from: peers, ports }), 0, 3),
      egress: some(fc.record({ to: peers, ports }), 0, 3),
    },
    { requiredKeys: ["podSelector"] },
  );
}

function clusterSpec(addresses: string[]): fc.Arbitrary<ClusterSpec> {
  const namespaces = fc.oneof(selector, byName);
  const pods = fc.oneof(
    fc.record({ namespaces }),
    fc.record({
      pods: fc.record({ namespaceSelector: namespaces, podSelector: selector }, { requiredKeys: ["podSelector"] }),
    }),
  );
  const networks = fc.record({
    networks: some(
      ipBlock(addresses).map((peer) => peer.ipBlock.cidr),
      1,
      2,
    ),
  });
  const destinationPort = fc.oneof(
    fc.record({ number }),
    fc.record({ range: fc.record({ start: fc.constantFrom(1, 80), end: fc.constantFrom(81, 65535) }) }),
  );
  const numbered = fc
    .tuple(protocol, destinationPort)
    .map(([key, port]) => ({ [key.toLowerCase()]: { destinationPort: port } }));
  const named = fc.oneof(numbered, fc.record({ destinationNamedPort: name }));
  const action = fc.constantFrom("Accept", "Deny", "Pass");
  const rule = (side: string, peer: fc.Arbitrary<object>, port: fc.Arbitrary<object>) =>
    fc.record({
      action,
      [side]: some(peer, 1, 2),
      protocols: fc.option(some(port, 1, 4), { nil: undefined, freq: 3 }),
    });
  const outward = fc.oneof(pods, networks, fc.record({ nodes: selector }));
  return fc.record({
    tier: fc.constantFrom("Admin", "Baseline"),
    priority: fc.nat(1000),
    subject: pods,
    ingress: some(rule("from", pods, named), 0, 3),
    egress: some(fc.oneof(rule("to", pods, named), rule("to", outward, numbered)), 0, 3),
  });
}

/** Labels for each namespace, labels and named ports for `podCount` pods, and policies. */
export function randomCase(podCount: number, addresses: string[]) {
  const declared = fc.uniqueArray(fc.record({ name, containerPort: number, protocol }), {
    selector: (port) => port.name,
    maxLength: 2,
  });
  return fc.record({
    namespaces: fc.record(Object.fromEntries(NAMESPACES.map((name) => [name, labels]))),
    pods: some(fc.record({ labels, ports: declared }), podCount, podCount),
    policies: some(fc.record({ namespace: fc.constantFrom(...NAMESPACES), spec: spec(addresses) }), 1, MAX_POLICIES),
    clusterPolicies: fc.uniqueArray(clusterSpec(addresses), {
      selector: ({ priority }) => priority,
      maxLength: MAX_CLUSTER_POLICIES,
    }),
    nodeLabels: labels,
  });
}
