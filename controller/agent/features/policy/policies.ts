// The cluster's policies of both kinds, and its namespaces, as one snapshot.

import type { Held } from "@podwire/shared/contracts/leases";
import { auditedAmong, labelsOfNamespace, type Namespace } from "../../../api/namespace.ts";
import type { ClusterPolicy } from "../../../api/policy/cluster-policy.ts";
import { NETWORK_POLICIES, skimPolicy, type UnreadPolicy } from "../../../api/policy/network-policy.ts";
import type { Labels } from "../../../api/selector.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { AgentContext } from "../index.ts";
import { ClusterPolicies } from "./cluster-policies.ts";
import { type Governed, governedAmong, heldBy } from "./held.ts";

/** It is the same object until something in it changes, and so is each of its parts. */
export interface Policies {
  byNamespace: Map<string, UnreadPolicy[]>;
  /** In order of precedence. */
  ofCluster: ClusterPolicy[];
  namespaces: { labels: Map<string, Labels>; audited: Set<string> };
  held: Held | undefined;
  /** Whether allowed connections are to be logged. */
  recordsAllowed: boolean;
  needsTable: boolean;
}

export class PolicyWatch {
  readonly #policies: Informer<UnreadPolicy>;
  readonly #ofCluster: ClusterPolicies;
  readonly #namespaceInformer: Informer<Namespace>;
  readonly #labels = new WeakMap<Namespace, Labels>();
  // Each of these three is forgotten when what it was worked out from changes.
  #namespaces: Policies["namespaces"] | undefined;
  #governed: Promise<Governed | undefined> | undefined;
  #snapshot: { recordsAllowed: boolean; policies: Promise<Policies> } | undefined;

  constructor(context: AgentContext, wake: () => void) {
    const { store, informers, log } = context;
    const onChange = (): void => {
      this.#snapshot = undefined;
      wake();
    };
    const onClusterChange = (): void => {
      this.#governed = undefined;
      onChange();
    };
    this.#policies = new Informer(store, NETWORK_POLICIES, { read: skimPolicy, onChange, log });
    this.#ofCluster = new ClusterPolicies(context, onClusterChange);
    this.#namespaceInformer = informers.namespaces;
    informers.namespaces.subscribe(() => {
      this.#namespaces = undefined;
      onClusterChange();
    });
  }

  get informers(): Informer<unknown>[] {
    return [this.#policies, ...this.#ofCluster.informers];
  }

  /** Without the namespaces, one in audit mode would be enforced. */
  get isKnown(): boolean {
    return this.#policies.synced && this.#namespaceInformer.synced && this.#ofCluster.isKnown;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.#policies.run(signal), this.#ofCluster.run(signal)]);
  }

  snapshot(recordsAllowed: boolean): Promise<Policies> {
    if (this.#snapshot?.recordsAllowed !== recordsAllowed)
      this.#snapshot = { recordsAllowed, policies: this.#take(recordsAllowed) };
    return this.#snapshot.policies;
  }

  async #take(recordsAllowed: boolean): Promise<Policies> {
    this.#namespaces ??= this.#readNamespaces();
    const namespaces = this.#namespaces;
    const [policies, ofCluster] = [[...this.#policies.values()], this.#ofCluster.values];
    const enforced = policies.filter(({ namespace }) => !namespaces.audited.has(namespace));
    this.#governed ??= governedAmong(namespaces.labels, ofCluster);
    return {
      byNamespace: Map.groupBy(policies, ({ namespace }) => namespace),
      ofCluster,
      namespaces,
      held: heldBy(enforced, await this.#governed),
      recordsAllowed,
      needsTable: policies.length + ofCluster.length + namespaces.audited.size > 0 || recordsAllowed,
    };
  }

  #readNamespaces(): Policies["namespaces"] {
    const all = [...this.#namespaceInformer.values()];
    const labels = new Map(all.map((each) => [each.name, this.#labels.getOrInsertComputed(each, labelsOfNamespace)]));
    return { labels, audited: new Set(auditedAmong(all)) };
  }
}
