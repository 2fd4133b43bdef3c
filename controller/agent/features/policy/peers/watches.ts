import type { Kind, StoredObject } from "../../../../api/object.ts";
import type { PodSelection } from "../../../../api/policy/rule.ts";
import type { Labels } from "../../../../api/selector.ts";
import { Informer } from "../../../../runtime/informer.ts";
import type { Filter } from "../../../../store/index.ts";
import type { AgentContext } from "../../index.ts";
import { planWatches } from "./plan.ts";

/** How long a watch outlasts the pod that called for it, since a list is dear and the next such pod often near. */
const LINGER_MS = 60_000;

interface Watch<T> {
  informer: Informer<T>;
  stopped: AbortController;
}

const keys = new WeakMap<PodSelection, string>();
const keyOf = (selection: PodSelection): string => keys.getOrInsertComputed(selection, () => JSON.stringify(selection));

/** The objects of one kind that some selectors name, by as many watches as that takes. */
export class Watches<T> {
  /** Counts the changes to the objects. */
  revision = 0;
  readonly #start: (filter: Filter) => Watch<T>;
  readonly #wanted = new Map<string, { selection: PodSelection; until: number }>();
  /** By their filters. */
  readonly #watches = new Map<string, Watch<T>>();
  /** The watches of the last plan, and what it was made for. */
  #plan = { filters: new Set<string>(), wanted: new Set<string>(), namespaces: new Map<string, Labels>() };
  #listed = new Set<string>();

  constructor(
    { store, log }: Pick<AgentContext, "store" | "log">,
    kind: Kind,
    read: (object: StoredObject) => T | undefined,
    notify: () => void,
  ) {
    const onChange = (): void => {
      this.revision++;
      this.#settle();
      notify();
    };
    this.#start = (filter) => {
      const watch = {
        informer: new Informer(store, kind, { ...filter, read, onChange, log }),
        stopped: new AbortController(),
      };
      void watch.informer.run(watch.stopped.signal);
      return watch;
    };
  }

  get informers(): Informer<T>[] {
    return Array.from(this.#watches.values(), ({ informer }) => informer);
  }

  /** When a selector that is no longer wanted is next let go. */
  get dueAt(): number {
    return this.#wanted.values().reduce((soonest, { until }) => Math.min(soonest, until), Infinity);
  }

  hasListed(selection: PodSelection): boolean {
    return this.#listed.has(keyOf(selection));
  }

  /** Call it again after each change: while lists are under way no new plan is made, so that churn starves none. */
  async want(selections: Iterable<PodSelection>, namespaces: Map<string, Labels>, now: number): Promise<void> {
    const current = new Map(Array.from(selections, (selection) => [keyOf(selection), selection]));
    for (const [key, entry] of this.#wanted) {
      entry.until = Math.min(entry.until, now + LINGER_MS);
      if (entry.until <= now) this.#wanted.delete(key);
    }
    for (const [key, selection] of current) this.#wanted.set(key, { selection, until: Infinity });
    const wanted = new Set(this.#wanted.keys());
    const isPlanned = namespaces === this.#plan.namespaces && wanted.symmetricDifference(this.#plan.wanted).size === 0;
    if (isPlanned || this.informers.some(({ synced, isFailing }) => !synced && !isFailing)) return;

    const planned = await planWatches(
      Array.from(this.#wanted.values(), ({ selection }) => selection),
      namespaces,
    );
    const filters = new Map(planned.map((filter) => [JSON.stringify(filter), filter]));
    for (const [key, filter] of filters) this.#watches.getOrInsertComputed(key, () => this.#start(filter));
    this.#plan = { filters: new Set(filters.keys()), wanted, namespaces };
    this.#settle();
  }

  /** Each object once. Where two watches have it, the one that is ahead counts. */
  values(): T[] {
    const holders = new Map<string, Informer<T>>();
    for (const informer of this.informers) {
      for (const key of informer.keys()) {
        const other = holders.get(key);
        if (!other || Number(other.versionOf(key)) < Number(informer.versionOf(key))) holders.set(key, informer);
      }
    }
    return Array.from(holders, ([key, informer]) => informer.get(key)).filter((value) => value !== undefined);
  }

  close(): void {
    for (const { stopped } of this.#watches.values()) stopped.abort();
  }

  /** An earlier plan's watches stay until those that replace them have listed, so that no peer is missing meanwhile. */
  #settle(): void {
    const { filters, wanted } = this.#plan;
    const isListed = filters.values().every((key) => this.#watches.get(key)?.informer.synced);
    if (isListed) this.#listed = wanted;
    for (const [key, { informer, stopped }] of this.#watches) {
      if (filters.has(key) || (informer.synced && !isListed)) continue;
      stopped.abort();
      this.#watches.delete(key);
      this.revision++;
    }
  }
}
