// Pods that the same rules match form a class. The kernel finds a peer's class, and never walks the rules.
import { Address } from "@podwire/shared/ip";
import type { Pod } from "../../../../api/pod.ts";
import { type NamespaceLabels, namesPeerPorts } from "../../../../api/policy/match.ts";
import type { Direction, Rule } from "../../../../api/policy/rule.ts";
import { type NamedPort, resolvePorts } from "../../../../api/ports.ts";
import type { Labels } from "../../../../api/selector.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import type { Ids } from "./ids.ts";
import type { Members } from "./ranges.ts";
import { SelectorIndex } from "./selector-index.ts";

export interface PeerClass {
  id: string;
  /** The keys of its rules. */
  keys: Set<string>;
  /** What the port names in its egress rules stand for. */
  ports?: NamedPort[];
}

export interface Peers {
  /** The pod that has each address, by the address's text. */
  owners: Map<string, Pod>;
  /** It gives the same object for as long as a namespace is unchanged. */
  labelsOf: NamespaceLabels;
}

/** What is known of one address, and what that was worked out from. */
interface Entry {
  pod: Pod;
  labels: Labels | undefined;
  selecting: Rule[];
  peerClass?: PeerClass;
  element?: string;
}

const NONE: Rule[] = [];

/** The classes of one map. An update matches new pods against all rules, and the other pods against new rules alone. */
export class PodClasses {
  /** The elements of a map from address to class. */
  members: Members = { 4: [], 6: [] };
  /** Counts the updates. */
  revision = 0;
  readonly #direction: Direction;
  readonly #ids: Ids<PeerClass>;
  readonly #isOrdered: boolean;
  readonly #entries = new Map<string, Entry>();
  /** By a rule's key: its classes, and the revision at which one last came or went. */
  readonly #ofRule = new Map<string, { rule: Rule; classes: Set<PeerClass>; changedAt: number }>();
  #classes = new Set<PeerClass>();

  /** Where rules are `ordered`, one look-up must tell all, so a class also has the rules that match by address. */
  constructor(direction: Direction, ids: Ids<PeerClass>, { ordered = false } = {}) {
    this.#direction = direction;
    this.#ids = ids;
    this.#isOrdered = ordered;
  }

  get classes(): ReadonlySet<PeerClass> {
    return this.#classes;
  }

  classesOf({ key }: Rule): Iterable<PeerClass> {
    return this.#ofRule.get(key)?.classes ?? [];
  }

  hasChanged({ key }: Rule, since: number): boolean {
    return (this.#ofRule.get(key)?.changedAt ?? Infinity) > since;
  }

  async update(given: Iterable<Rule>, { owners, labelsOf }: Peers): Promise<void> {
    const { added, removed } = this.#replaceRules(given);
    const rules = Array.from(this.#ofRule.values(), ({ rule }) => rule);
    const naming = new Set(rules.filter((rule) => namesPeerPorts(rule, this.#direction)));
    const goesByAddress = (rule: Rule): boolean =>
      (this.#isOrdered || namesPeerPorts(rule, this.#direction)) &&
      Boolean(rule.anyone || rule.anyPod || rule.addresses);
    const classOf = this.#classifier(rules.filter(goesByAddress), naming);
    const isEveryClassInDoubt = [...added, ...removed].some(goesByAddress);
    const addedIndex = new SelectorIndex(added, labelsOf);
    let index: SelectorIndex | undefined;

    function selectingOf(pod: Pod, known: Rule[] | undefined): Rule[] {
      if (!known) index ??= new SelectorIndex(rules, labelsOf);
      const kept = known?.some((rule) => removed.has(rule)) ? known.filter((rule) => !removed.has(rule)) : known;
      const more = (known ? addedIndex : index)?.rulesSelecting(pod) ?? NONE;
      return more.length > 0 ? [...new Set([...(kept ?? NONE), ...more])] : (kept ?? NONE);
    }

    const members: Members = { 4: [], 6: [] };
    const classes = new Set<PeerClass>();
    const isIdle = naming.size === 0 && rules.every(({ selectors }) => selectors.length === 0);
    for (const text of this.#entries.keys()) if (isIdle || !owners.has(text)) this.#entries.delete(text);
    let visited = 0;
    for (const [text, pod] of isIdle ? [] : owners) {
      const labels = labelsOf(pod.namespace);
      let entry = this.#entries.get(text);
      const known = entry?.pod === pod && entry.labels === labels ? entry.selecting : undefined;
      const selecting = known && added.length + removed.size === 0 ? known : selectingOf(pod, known);
      if (!entry || selecting !== known || isEveryClassInDoubt) {
        const peerClass = classOf(text, pod, selecting);
        entry = { pod, labels, selecting, peerClass, element: peerClass && `${text} : ${peerClass.id}` };
        this.#entries.set(text, entry);
      }
      if (entry.peerClass && entry.element) {
        classes.add(entry.peerClass);
        members[text.includes(":") ? 6 : 4].push(entry.element);
      }
      if (++visited % 64 === 0) await giveWay();
    }
    this.members = members;
    this.#replaceClasses(classes);
  }

  #replaceRules(given: Iterable<Rule>): { added: Rule[]; removed: Set<Rule> } {
    const changedAt = ++this.revision;
    const wanted = new Map(Array.from(given, (rule) => [rule.key, rule]));
    const added = [...wanted.values()].filter(({ key }) => !this.#ofRule.has(key));
    const removed = new Set(this.#ofRule.values().flatMap(({ rule }) => (wanted.has(rule.key) ? [] : [rule])));
    for (const { key } of removed) this.#ofRule.delete(key);
    for (const rule of added) this.#ofRule.set(rule.key, { rule, classes: new Set(), changedAt });
    return { added, removed };
  }

  #replaceClasses(classes: Set<PeerClass>): void {
    const changed = classes.symmetricDifference(this.#classes);
    if (changed.size > 0) this.#classes = classes;
    for (const peerClass of changed) {
      for (const key of peerClass.keys) {
        const entry = this.#ofRule.get(key);
        if (!entry) continue;
        if (classes.has(peerClass)) entry.classes.add(peerClass);
        else entry.classes.delete(peerClass);
        entry.changedAt = this.revision;
      }
    }
  }

  /** A pod has a class if a rule selects it, or names a port that it may declare. */
  #classifier(
    byAddress: Rule[],
    naming: Set<Rule>,
  ): (text: string, pod: Pod, selecting: Rule[]) => PeerClass | undefined {
    const known = new Map<string, PeerClass>();
    return (text, { ports }, selecting) => {
      if (selecting.length === 0 && (naming.size === 0 || ports.length === 0)) return undefined;
      const address = byAddress.length > 0 && Address.parse(text);
      const covering = address
        ? byAddress.filter((rule) => rule.anyone || rule.anyPod || rule.addresses?.contains(address))
        : NONE;
      if (selecting.length === 0 && !covering.some((rule) => naming.has(rule))) return undefined;
      const rules = [...new Set([...selecting, ...covering])];
      const meaning = rules
        .map((rule) => (naming.has(rule) ? rule.key + JSON.stringify(resolvePorts(rule.ports ?? [], ports)) : rule.key))
        .sort()
        .join();
      const make = (id: string): PeerClass => ({ id, keys: new Set(rules.map(({ key }) => key)), ports });
      return known.getOrInsertComputed(meaning, () => this.#ids.of(meaning, make));
    };
  }
}
