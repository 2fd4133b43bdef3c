import type { Direction, Rule } from "../../../../api/policy/network-policy.ts";
import { mergePorts, type NamedPort, type PortRange, resolvePorts } from "../../../../api/ports.ts";
import { byKey, type Classes, overlapOf, type PeerClass, type Peers, podClasses, rangeClasses } from "./classes.ts";
import { ANYONE, EVERY_PORT, type Ids } from "./ids.ts";
import type { Subject } from "./subjects.ts";

/** The most set elements that one pod may cost in one direction, so that no namespace can fill the node's memory. */
export const MAX_ELEMENTS = 20_000;

/** The same for the overlap of its ipBlocks, which costs time and memory before any element is counted. */
const MAX_OVERLAP = 100_000;

export interface PortSet {
  id: string;
  ranges: PortRange[];
}

/** What one pod allows in one direction. */
interface Grant {
  /** The id of a port set, for the id of each class. */
  ports: Map<string, string>;
  portSets: Map<string, PortSet>;
  elements: number;
}

export interface Grants {
  pods: Classes["members"];
  ranges: Classes["members"];
  granted: Map<Subject, Grant>;
  /** Those past the limit, which are granted nothing. */
  refused: Subject[];
}

export function grantsOf(subjects: Subject[], direction: Direction, peers: Peers, ids: Ids): Grants {
  const distinct = new Map<string, Rule>();
  const holders = new Map<string, Set<Subject>>();
  const refused = new Set<Subject>();
  const overlaps = new Map<string, number>();
  for (const subject of subjects) {
    const own = subject.policies[direction]?.flatMap(({ rules }) => rules[direction] ?? []) ?? [];
    const ranged = new Map(own.filter(({ addresses }) => addresses).map((rule) => [rule.key, rule]));
    if (overlaps.getOrInsertComputed([...ranged.keys()].join(), () => overlapOf([...ranged.values()])) > MAX_OVERLAP) {
      refused.add(subject);
      continue;
    }
    for (const rule of own) {
      distinct.set(rule.key, rule);
      holders.getOrInsertComputed(rule.key, () => new Set()).add(subject);
    }
  }
  const rules = [...distinct.values()].sort(byKey);
  const pods = podClasses(rules, direction, peers, ids);
  const ranges = rangeClasses(rules, ids);
  const anyone: PeerClass = { id: ANYONE, rules: rules.filter((rule) => rule.anyone) };

  const granted = new Map<Subject, Grant>();
  for (const peerClass of [anyone, ...pods.classes, ...ranges.classes]) {
    for (const [subject, held] of rulesBySubject(peerClass.rules, holders)) {
      if (refused.has(subject)) continue;
      const portSet = portSetOf(held, direction === "ingress" ? subject.pod?.ports : peerClass.ports, ids);
      if (!portSet) continue;
      const grant = granted.getOrInsertComputed(subject, () => ({
        ports: new Map(),
        portSets: new Map(),
        elements: 0,
      }));
      grant.elements += grant.portSets.has(portSet.id) ? 1 : 1 + portSet.ranges.length;
      grant.ports.set(peerClass.id, portSet.id);
      grant.portSets.set(portSet.id, portSet);
      if (grant.elements <= MAX_ELEMENTS) continue;
      granted.delete(subject);
      refused.add(subject);
    }
  }
  return { pods: pods.members, ranges: ranges.members, granted, refused: [...refused] };
}

function rulesBySubject(rules: Rule[], holders: Map<string, Set<Subject>>): Map<Subject, Rule[]> {
  const held = new Map<Subject, Rule[]>();
  for (const rule of rules) {
    for (const subject of holders.get(rule.key) ?? []) held.getOrInsertComputed(subject, () => []).push(rule);
  }
  return held;
}

/** The ports that the rules allow. Undefined where the rules name only ports that the destination does not declare. */
function portSetOf(rules: Rule[], declared: NamedPort[] | undefined, ids: Ids): PortSet | undefined {
  if (rules.some(({ ports }) => !ports)) return { id: EVERY_PORT, ranges: [] };
  const ranges = mergePorts(rules.flatMap(({ ports = [] }) => resolvePorts(ports, declared)));
  const meaning = ranges.map(({ protocol, first, last }) => `${protocol}${first}-${last}`).join();
  return ranges.length > 0 ? { id: ids.of("ports", meaning), ranges } : undefined;
}
