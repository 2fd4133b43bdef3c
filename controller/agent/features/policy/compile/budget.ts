// What policies may cost a node. docs/policy.md states these.

/** For one pod in one direction. Beyond either, that direction is denied. */
export const POD_LIMITS = {
  /** One for each class of peers, and one for each port or range in each distinct list of ports. */
  elements: 20_000,
  /** The overlap of its ipBlocks, which costs time and memory before any element is counted. */
  overlap: 100_000,
};

/** For the NetworkPolicies that select the node's pods of one namespace. Beyond any, they all allow nothing. */
const NAMESPACE_BUDGET = {
  "bytes of JSON": 8 * 2 ** 20,
  rules: 25_000,
  "peer selectors": 2000,
  "overlaps of ipBlocks": 2_000_000,
  "nftables elements": 150_000,
};

type Resource = keyof typeof NAMESPACE_BUDGET;

/** Counts what one namespace costs. */
export class Budget {
  /** What it has exceeded first, such as "25000 rules". */
  excess: string | undefined;
  #spent = new Map<Resource, number>();

  copy(): Budget {
    const copy = new Budget();
    copy.excess = this.excess;
    copy.#spent = new Map(this.#spent);
    return copy;
  }

  spend(resource: Resource, amount: number): void {
    const total = (this.#spent.get(resource) ?? 0) + amount;
    this.#spent.set(resource, total);
    if (total > NAMESPACE_BUDGET[resource]) this.excess ??= `${NAMESPACE_BUDGET[resource]} ${resource}`;
  }
}
