// The cluster's ClusterNetworkPolicies. Their CRD may come and go, so that is watched, and they only while it is there.

import { POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { listChains, tableRef } from "@podwire/shared/netlink/nftables";
import * as z from "zod/mini";
import { CRDS } from "../../../api/index.ts";
import type { StoredObject } from "../../../api/object.ts";
import { parse } from "../../../api/parse.ts";
import {
  byPrecedence,
  CLUSTER_POLICY_CRD,
  CLUSTER_POLICY_VERSIONS,
  type ClusterPolicy,
  clusterPoliciesAt,
  readClusterPolicy,
} from "../../../api/policy/cluster-policy.ts";
import { Informer } from "../../../runtime/informer.ts";
import { netfilter } from "../../kernel/nftables/ruleset.ts";
import type { AgentContext } from "../index.ts";
import { VERDICTS_CHAIN } from "./tiers/chains.ts";

const crdSchema = z.object({
  spec: z.object({ versions: z.array(z.object({ name: z.string().check(z.regex(/^\w+$/)), served: z.boolean() })) }),
  status: z.nullish(z.object({ conditions: z.nullish(z.array(z.object({ type: z.string(), status: z.string() }))) })),
});

/** The version to read. One that podwire does not know is better than none, since unknown rules fail closed. */
function servedVersion(object: StoredObject): string | undefined {
  const { spec, status } = parse(crdSchema, object);
  if (!status?.conditions?.some(({ type, status }) => type === "Established" && status === "True")) return undefined;
  const served = spec.versions.filter((version) => version.served).map(({ name }) => name);
  return CLUSTER_POLICY_VERSIONS.find((version) => served.includes(version)) ?? served[0];
}

export class ClusterPolicies {
  /** In order of precedence. The same array until one changes. */
  values: ClusterPolicy[] = [];
  readonly #context: Pick<AgentContext, "store" | "log">;
  readonly #onChange: () => void;
  readonly #crd: Informer<string>;
  #watch: { version: string; informer: Informer<ClusterPolicy>; stopped: AbortController } | undefined;
  #wasListed = false;

  constructor(context: Pick<AgentContext, "store" | "log">, onChange: () => void) {
    const { store, log } = context;
    this.#context = context;
    this.#onChange = onChange;
    const fields = { "metadata.name": CLUSTER_POLICY_CRD };
    this.#crd = new Informer(store, CRDS, { fields, read: servedVersion, onChange: () => this.#follow(), log });
  }

  /**
   * Whether `values` can be enforced. An agent with an earlier release's role may not read them. It then goes on
   * without, unless that would lift rules that the kernel has.
   */
  get isKnown(): boolean {
    return this.#wasListed || (this.informers.some(({ isRefused }) => isRefused) && !areEnforced());
  }

  /** The informers that it needs now. */
  get informers(): Informer<unknown>[] {
    return [this.#crd, ...(this.#watch ? [this.#watch.informer] : [])];
  }

  async run(signal: AbortSignal): Promise<void> {
    await this.#crd.run(signal);
    this.#watch?.stopped.abort();
  }

  /** While one version gives way to another, the policies stay as they were. */
  #follow(): void {
    const { store, log } = this.#context;
    const version = this.#crd.get(CLUSTER_POLICY_CRD);
    if (version && version === this.#watch?.version) return;
    this.#watch?.stopped.abort();
    this.#watch = undefined;
    if (!version) return void this.#replace([]);
    const informer = new Informer(store, clusterPoliciesAt(version), { read: readClusterPolicy, log });
    informer.subscribe(() => this.#watch?.informer === informer && this.#replace([...informer.values()]));
    this.#watch = { version, informer, stopped: new AbortController() };
    void informer.run(this.#watch.stopped.signal);
  }

  #replace(policies: ClusterPolicy[]): void {
    this.values = policies.sort(byPrecedence);
    this.#wasListed = true;
    this.#onChange();
  }
}

function areEnforced(): boolean {
  const { family } = tableRef(POLICY_TABLE);
  return (
    listChains(netfilter(), family, ({ table, name }) => table === POLICY_TABLE && name === VERDICTS_CHAIN).length > 0
  );
}
