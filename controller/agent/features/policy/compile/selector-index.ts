import type { Pod } from "../../../../api/pod.ts";
import { type NamespaceLabels, reaches } from "../../../../api/policy/match.ts";
import type { Rule } from "../../../../api/policy/network-policy.ts";
import { type Labels, matches, type Selector } from "../../../../api/selector.ts";

type Entry = Rule["selectors"][number] & { rule: Rule };

/** The index key of selectors that need no label in particular. */
const ANY_POD = "";

/** Finds the rules that select a pod, without trying each. A selector is filed under a label that it needs. */
export class SelectorIndex {
  readonly #labelsOf: NamespaceLabels;
  readonly #keys = new Set<string>();
  readonly #files = new Map<string, Entry[]>();
  /** By namespace, the entries of each file that reach it. */
  readonly #reaching = new Map<string, Map<Entry[], Entry[]>>();

  constructor(rules: Rule[], labelsOf: NamespaceLabels) {
    this.#labelsOf = labelsOf;
    for (const rule of rules) {
      for (const { namespaces, pods } of rule.selectors) {
        for (const key of Object.keys(pods.matchLabels ?? {})) this.#keys.add(key);
        for (const { key } of pods.matchExpressions ?? []) this.#keys.add(key);
        for (const file of filesOf(pods))
          this.#files.getOrInsertComputed(file, () => []).push({ rule, namespaces, pods });
      }
    }
  }

  /** A cache key, which is equal for pods that no selector can tell apart. */
  signatureOf({ namespace, labels }: Pod): string {
    const parts = [namespace];
    for (const key in labels) if (this.#keys.has(key)) parts.push(key, labels[key] ?? "");
    return JSON.stringify(parts);
  }

  rulesSelecting({ namespace, labels }: Pod): Rule[] {
    const known = this.#reaching.getOrInsertComputed(namespace, () => new Map());
    const own = this.#labelsOf(namespace);
    return [ANY_POD, ...pairsOf(labels)]
      .flatMap((name) => {
        const file = this.#files.get(name);
        const narrow = (all: Entry[]): Entry[] => all.filter(({ namespaces }) => reaches(namespaces, namespace, own));
        return file ? known.getOrInsertComputed(file, narrow) : [];
      })
      .filter(({ pods }) => matches(pods, labels))
      .map(({ rule }) => rule);
  }
}

const pairsOf = (labels: Labels): string[] => Object.entries(labels).map(([key, value]) => `${key}=${value}`);

/** The index keys of a selector: any pod that it matches has one of these labels. */
function filesOf({ matchLabels = {}, matchExpressions = [] }: Selector): string[] {
  const [pair] = pairsOf(matchLabels);
  if (pair) return [pair];
  const choice = matchExpressions.find(({ operator }) => operator === "In");
  return choice?.values?.map((value) => `${choice.key}=${value}`) ?? [ANY_POD];
}
