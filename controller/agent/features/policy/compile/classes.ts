// Peers that the same rules admit form a class. The kernel finds a peer's class, and never walks the rules.
import { Address, type Family, Prefix, Range } from "@podwire/shared/ip";
import type { Pod } from "../../../../api/pod.ts";
import { type NamespaceLabels, namesPeerPorts } from "../../../../api/policy/match.ts";
import type { Direction, Rule } from "../../../../api/policy/network-policy.ts";
import { type NamedPort, resolvePorts } from "../../../../api/ports.ts";
import type { Ids } from "./ids.ts";
import { SelectorIndex } from "./selector-index.ts";

export interface PeerClass {
  id: string;
  rules: Rule[];
  /** What the port names in its egress rules stand for. */
  ports?: NamedPort[];
}

export interface Classes {
  classes: PeerClass[];
  /** Elements of a map from address to class. */
  members: Record<Family, string[]>;
}

export interface Peers {
  /** The pod that has each address, by the address's text. */
  owners: Map<string, Pod>;
  labelsOf: NamespaceLabels;
}

/** The classes of pods that the rules select, or whose ports they name. */
export function podClasses(rules: Rule[], direction: Direction, { owners, labelsOf }: Peers, ids: Ids): Classes {
  const classes = new Map<string, PeerClass>();
  const members: Classes["members"] = { 4: [], 6: [] };
  const naming = new Set(rules.filter((rule) => namesPeerPorts(rule, direction)));
  const unselective = [...naming].filter(({ anyone, addresses }) => anyone || addresses);
  const index = new SelectorIndex(rules, labelsOf);

  function classOf(pod: Pod, byAddress: Rule[]): string | undefined {
    const admitted = [...new Set([...index.rulesSelecting(pod), ...byAddress])].sort(byKey);
    if (admitted.length === 0) return undefined;
    const { ports } = pod;
    const meaning = admitted
      .map((rule) => (naming.has(rule) ? rule.key + JSON.stringify(resolvePorts(rule.ports ?? [], ports)) : rule.key))
      .join();
    return classes.getOrInsertComputed(meaning, () => ({ id: ids.of("pods", meaning), rules: admitted, ports })).id;
  }

  // Replicas are alike, so most pods cost one look-up, and a pod's second address none.
  const known = new Map<string, string | undefined>();
  let [previous, id]: [Pod?, string?] = [];
  for (const [text, pod] of owners) {
    const address = unselective.length > 0 && pod.ports.length > 0 && Address.parse(text);
    if (address || pod !== previous) {
      const byAddress = address ? unselective.filter((rule) => rule.anyone || rule.addresses?.contains(address)) : [];
      const named = naming.size > 0 ? JSON.stringify(pod.ports) + byAddress.map(({ key }) => key).join() : "";
      id = known.getOrInsertComputed(index.signatureOf(pod) + named, () => classOf(pod, byAddress));
      previous = pod;
    }
    if (id) members[text.includes(":") ? 6 : 4].push(`${text} : ${id}`);
  }
  return { classes: [...classes.values()], members };
}

/**
 * The classes of ipBlock peers. It cuts the address space wherever an ipBlock starts or ends, since the ranges of a map
 * may not overlap.
 */
export function rangeClasses(rules: Rule[], ids: Ids): Classes {
  const classes = new Map<string, PeerClass>();
  const members: Classes["members"] = { 4: [], 6: [] };
  for (const family of [4, 6] as const) {
    const edges = rules.flatMap((rule) => edgesOf(rule, family)).sort((a, b) => Address.compare(a.at, b.at));
    const open = new Set<Rule>();
    for (const [index, { at, rule, opens }] of edges.entries()) {
      if (opens) open.add(rule);
      else open.delete(rule);
      const next = edges[index + 1]?.at;
      if (open.size === 0 || next?.equals(at)) continue;
      const admitted = [...open].sort(byKey);
      const meaning = admitted.map(({ key }) => key).join();
      const { id } = classes.getOrInsertComputed(meaning, () => ({ id: ids.of("ranges", meaning), rules: admitted }));
      const range = Range.of(at, next?.previous() ?? Prefix.of(at, 0).last);
      members[family].push(`${range.size === 1n ? at : (range.toPrefix() ?? range)} : ${id}`);
    }
  }
  return { classes: [...classes.values()], members };
}

/** What `rangeClasses` would cost: at each edge, the number of rules that cover it. Counting it is cheap. */
export function overlapOf(rules: Rule[]): number {
  const edges = rules.flatMap((rule) => [...edgesOf(rule, 4), ...edgesOf(rule, 6)]);
  let [open, total] = [0, 0];
  for (const { opens } of edges.sort((a, b) => Address.compare(a.at, b.at))) {
    open += opens ? 1 : -1;
    total += open;
  }
  return total;
}

export const byKey = (a: Rule, b: Rule): number => (a.key < b.key ? -1 : 1);

function edgesOf(rule: Rule, family: Family): { at: Address; rule: Rule; opens: boolean }[] {
  return (rule.addresses?.only(family).ranges() ?? []).flatMap(({ first, last }) => {
    const after = last.next();
    return [{ at: first, rule, opens: true }, ...(after ? [{ at: after, rule, opens: false }] : [])];
  });
}
