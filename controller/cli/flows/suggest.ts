// The smallest NetworkPolicies that allow some flows: one for each workload, by the labels that outlast its pods.

import { hash } from "node:crypto";
import { Address, AddressSet } from "@podwire/shared/ip";
import type { Flow } from "../../api/policy/flow.ts";
import { NETWORK_POLICIES } from "../../api/policy/network-policy.ts";
import { DIRECTIONS, type Direction } from "../../api/policy/rule.ts";
import { mergePorts, type PortRange, PROTOCOLS } from "../../api/ports.ts";
import type { Labels } from "../../api/selector.ts";
import { namespaceOf } from "./filter.ts";

/** Labels that differ between a workload's pods, or change with each release of it. */
const VOLATILE = [
  /(^|-)pod-template-(hash|generation)$/,
  /^controller-revision-hash$/,
  /^(statefulset|apps|batch)\.kubernetes\.io\//,
  /^(controller-uid|job-name)$/,
  /^(app\.kubernetes\.io\/version|helm\.sh\/chart|version|chart|service\.istio\.io\/canonical-revision)$/,
  /^topology\.kubernetes\.io\//,
];
const NAME_LABELS = ["app.kubernetes.io/name", "app", "k8s-app", "app.kubernetes.io/component", "component", "tier"];

interface Workload {
  namespace: string;
  labels: Labels;
}

export interface Suggestion {
  policies: object[];
  /** What was seen, and could not be allowed. */
  notes: string[];
}

/** What one workload needs in one direction: the ports of each peer. A peer is a workload's JSON, or an address. */
type Needs = Map<string, PortRange[]>;

/** `isForPods` says whether an address is one that pods come and go at, so that no rule should name it. */
export function suggest(flows: Flow[], isForPods: (address: string) => boolean): Suggestion {
  const notes = new Set<string>();
  const workloads = new Map<string, Partial<Record<Direction, Needs>>>();

  function workloadOf({ pod, labels }: Flow["from"]): string | undefined {
    const stable = Object.entries(labels ?? {}).filter(([key]) => !VOLATILE.some((pattern) => pattern.test(key)));
    if (!pod) return undefined;
    if (stable.length > 0)
      return JSON.stringify({ namespace: namespaceOf(pod), labels: Object.fromEntries(stable.sort()) });
    notes.add(`pod ${pod} has no lasting label to select it by, so its connections are left out; give it one`);
    return undefined;
  }

  function peerOf(party: Flow["from"]): string | undefined {
    if (party.pod) return workloadOf(party);
    if (!isForPods(party.address)) return party.address;
    notes.add(
      `the pod that had ${party.address} is gone, so its connections are left out; see podwire whois --history`,
    );
    return undefined;
  }

  for (const { direction, from, to, protocol: name, port } of flows) {
    // A pod can always reach itself.
    if (from.address === to.address) continue;
    const protocol = PROTOCOLS.find((each) => each === name);
    if (!protocol || !port) {
      notes.add(`NetworkPolicy cannot name ${name}, so it is left out`);
      continue;
    }
    const [own, peer] = direction === "egress" ? [workloadOf(from), peerOf(to)] : [workloadOf(to), peerOf(from)];
    if (!own || !peer) continue;
    const needs = workloads.getOrInsert(own, {});
    needs[direction] ??= new Map();
    needs[direction].getOrInsert(peer, []).push({ protocol, first: port, last: port });
  }
  const policies = [...workloads].sort(byKey).map(([key, needs]) => policyOf(key, needs));
  return { policies, notes: [...notes] };
}

function policyOf(key: string, needs: Partial<Record<Direction, Needs>>): object {
  const { namespace, labels }: Workload = JSON.parse(key);
  const words = NAME_LABELS.flatMap((label) => labels[label] ?? []);
  const stem =
    ([...new Set(words)].join("-") || Object.values(labels).join("-")).toLowerCase().match(/[a-z0-9]+/g) ?? [];
  const directions = DIRECTIONS.filter((direction) => needs[direction]);
  const spec = {
    podSelector: { matchLabels: labels },
    policyTypes: directions.map((direction) => (direction === "ingress" ? "Ingress" : "Egress")),
    ...Object.fromEntries(directions.map((way) => [way, rulesOf(needs[way] ?? new Map(), way, namespace)])),
  };
  // Named after its rules, so that applying a later suggestion adds to an earlier one, and never replaces it.
  const digest = hash("sha256", JSON.stringify(spec), "hex").slice(0, 6);
  const name = `${["allow", ...stem].join("-").slice(0, 56).replace(/-$/, "")}-${digest}`;
  const { apiVersion, kind } = NETWORK_POLICIES;
  return { apiVersion, kind, metadata: { name, namespace }, spec };
}

/** Peers that need the same ports share a rule. */
function rulesOf(needs: Needs, direction: Direction, namespace: string): object[] {
  const portsOf = (ranges: PortRange[]): object[] =>
    mergePorts(ranges).map(({ protocol, first, last }) => ({
      protocol,
      port: first,
      endPort: last > first ? last : undefined,
    }));
  const groups = Map.groupBy([...needs].sort(byKey), ([, ranges]) => JSON.stringify(portsOf(ranges)));
  return [...groups].sort(byKey).map(([ports, group]) => {
    const { addresses = [], workloads = [] } = Object.groupBy(
      group.map(([peer]) => peer),
      (peer) => (peer.startsWith("{") ? "workloads" : "addresses"),
    );
    const blocks = AddressSet.of(addresses.map((text) => Address.parse(text))).prefixes();
    const peers = [
      ...workloads.map((key) => selectorsOf(JSON.parse(key), namespace)),
      ...blocks.map((cidr) => ({ ipBlock: { cidr: String(cidr) } })),
    ];
    return { [direction === "egress" ? "to" : "from"]: peers, ports: JSON.parse(ports) };
  });
}

function selectorsOf({ namespace, labels }: Workload, own: string): object {
  const podSelector = { matchLabels: labels };
  if (namespace === own) return { podSelector };
  return { namespaceSelector: { matchLabels: { "kubernetes.io/metadata.name": namespace } }, podSelector };
}

const byKey = ([a]: [string, unknown], [b]: [string, unknown]): number => (a < b ? -1 : 1);
