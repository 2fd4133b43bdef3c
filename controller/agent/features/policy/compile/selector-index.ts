import type { Pod } from "../../../../api/pod.ts";
import { type NamespaceLabels, reaches } from "../../../../api/policy/match.ts";
import type { PodSelection, Rule } from "../../../../api/policy/rule.ts";
import { type Labels, matches, type Selector } from "../../../../api/selector.ts";

type Entry = PodSelection & { rule: Rule };

/** The index key of selectors that need no label in particular. */
const NO_LABEL = "";

/** Finds the rules that select a pod, without trying each. A selector is filed under a label that it needs. */
export class SelectorIndex {
  readonly #labelsOf: NamespaceLabels;
  readonly #files = new Map<string, Entry[]>();
  /** By namespace, the entries of each file that reach it. */
  readonly #reaching = new Map<string, Map<Entry[], Entry[]>>();

  constructor(rules: Rule[], labelsOf: NamespaceLabels) {
    this.#labelsOf = labelsOf;
    for (const rule of rules) {
      for (const { namespaces, pods } of rule.selectors) {
        for (const file of filesOf(pods))
          this.#files.getOrInsertComputed(file, () => []).push({ rule, namespaces, pods });
      }
    }
  }

  rulesSelecting({ namespace, labels }: Pod): Rule[] {
    if (this.#files.size === 0) return [];
    const known = this.#reaching.getOrInsertComputed(namespace, () => new Map());
    const own = this.#labelsOf(namespace);
    return [NO_LABEL, ...pairsOf(labels)]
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
  return choice?.values?.map((value) => `${choice.key}=${value}`) ?? [NO_LABEL];
}
