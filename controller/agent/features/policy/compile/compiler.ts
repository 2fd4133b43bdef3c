// From tenants and peers to the table that enforces their policies on one node. It is a pure function that remembers
// its parts, so a change costs only what it touches, and it gives way to the agent's other work as it goes.
import { AddressSet } from "@podwire/shared/ip";
import { PODS } from "../../../../api/index.ts";
import type { Pod } from "../../../../api/pod.ts";
import { ownersOf } from "../../../../api/pod-addresses.ts";
import type { NamespaceLabels } from "../../../../api/policy/match.ts";
import { NETWORK_POLICIES } from "../../../../api/policy/network-policy.ts";
import { DIRECTIONS, type Direction } from "../../../../api/policy/rule.ts";
import { type Warning, warning } from "../../../../api/warning.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { POD_LIMITS } from "./budget.ts";
import { type Grant, Grants } from "./grants.ts";
import { ANY_POD, Ids } from "./ids.ts";
import type { Peers } from "./pod-classes.ts";
import type { PortSet } from "./port-sets.ts";
import { elementsIn } from "./profile.ts";
import { type Members, rangeText } from "./ranges.ts";
import type { Subject } from "./subjects.ts";
import { type Allowances, type Contents, tableWith } from "./table.ts";
import type { Tenant } from "./tenant.ts";

export interface Input {
  tenants: Pick<Tenant, "subjects" | "budget">[];
  remotePods: Iterable<Pod>;
  labelsOf: NamespaceLabels;
  /** The addresses that blocks have for pods. It is asked for only where a rule selects every pod. */
  podRanges(): AddressSet;
  /** Absent while the cluster has no ClusterNetworkPolicy. */
  tiers?: { compile(subjects: Subject[], peers: Peers): Promise<Contents["tiers"]> };
}

export interface Output {
  table: Table;
  warnings: Warning[];
  /** The namespaces that are past their budget, with what each has exceeded. */
  excesses: Map<string, string>;
  /** The pod that it takes each address for. */
  owners: Map<string, Pod>;
  podRanges: AddressSet;
}

type Granted = { subject: Subject; direction: Direction; grant: Grant }[];

const NO_ADDRESSES = AddressSet.of([]);

export class Compiler {
  /** Tenants must number their port sets with these. */
  readonly portIds = new Ids<PortSet>("ports");
  readonly #grants = { ingress: new Grants("ingress", this.portIds), egress: new Grants("egress", this.portIds) };
  readonly #rangeTexts = new WeakMap<AddressSet, Members>();

  /** Calls must not overlap. */
  async compile({ tenants, remotePods, labelsOf, ...input }: Input): Promise<Output> {
    const subjects = tenants.flatMap((tenant) => tenant.subjects);
    const owners = ownersOf(remotePods);
    // The plugin's record of an address is there before the pod's status, and is never stale.
    for (const { link, pod } of subjects) {
      for (const address of link.addresses) {
        if (pod) owners.set(address.toString(), pod);
        else owners.delete(address.toString());
      }
    }
    for (const direction of DIRECTIONS) {
      const profiles = new Set(subjects.map((subject) => subject.profiles[direction]));
      const rules = profiles.values().flatMap((profile) => profile?.peerRules ?? []);
      await this.#grants[direction].pods.update(rules, { owners, labelsOf });
    }
    const [warnings, excesses] = [brokenPolicies(subjects), new Map<string, string>()];
    const granted: Granted = [];
    for (const tenant of tenants) granted.push(...(await this.#grant(tenant, warnings, excesses)));

    const tiers = await input.tiers?.compile(subjects, { owners, labelsOf });
    const podRanges = subjects.some(selectsEveryPod) ? withOwnPods(input.podRanges(), subjects) : NO_ADDRESSES;
    const table = tableWith({
      subjects,
      ingress: this.#allowancesIn("ingress", granted),
      egress: this.#allowancesIn("egress", granted),
      portSets: [...new Set(granted.flatMap(({ grant }) => [...grant.portSets]))],
      podRanges: this.#rangeTexts.getOrInsertComputed(podRanges, textsOf),
      tiers,
    });
    return { table, warnings, excesses, owners, podRanges };
  }

  /** The grants of a tenant's pods, or none at all if they are past its budget. */
  async #grant(tenant: Input["tenants"][number], warnings: Warning[], excesses: Map<string, string>): Promise<Granted> {
    const budget = tenant.budget.copy();
    const counted = new Set<PortSet>();
    const granted: Granted = [];
    const warn = ({ pod }: Subject, message: string): void =>
      void (pod && warnings.push(warning(PODS, pod, "PoliciesTooLarge", message)));
    for (const subject of tenant.subjects) {
      for (const direction of DIRECTIONS) {
        const profile = subject.profiles[direction];
        if (!profile || budget.excess) continue;
        const grant = await this.#grants[direction].of(profile);
        if (!grant) {
          warn(subject, pastLimit(direction));
          continue;
        }
        const fresh = grant.portSets.difference(counted);
        for (const portSet of fresh) counted.add(portSet);
        budget.spend("nftables elements", grant.classes - profile.classes + elementsIn(fresh));
        granted.push({ subject, direction, grant });
      }
    }
    if (!budget.excess) return granted;
    for (const subject of tenant.subjects.filter(({ policies }) => policies.ingress ?? policies.egress)) {
      excesses.set(subject.namespace, budget.excess);
      warn(subject, pastBudget(budget.excess));
    }
    return [];
  }

  #allowancesIn(direction: Direction, granted: Granted): Allowances {
    const grants = this.#grants[direction];
    const own = granted.filter((each) => each.direction === direction);
    return {
      served: own.map(({ subject }) => subject),
      pods: grants.pods.members,
      grants: own.flatMap(({ subject, grant }) => grants.elementsOf(subject, grant)),
    };
  }
}

const pastLimit = (direction: Direction): string =>
  `its ${direction} rules need more than ${POD_LIMITS.elements} nftables elements or have too many overlapping ipBlocks, so all ${direction} is denied; simplify the policies that select it`;

const pastBudget = (excess: string): string =>
  `its namespace's NetworkPolicies need more than ${excess} on its node, so they allow nothing there; simplify them`;

function selectsEveryPod({ profiles, stages }: Subject): boolean {
  return DIRECTIONS.some(
    (direction) =>
      profiles[direction]?.fixed.has(ANY_POD) ||
      Object.values(stages?.[direction] ?? {}).some((rules) => rules.some(({ anyPod }) => anyPod)),
  );
}

/** A pod of this node counts even while its block is gone. */
function withOwnPods(ranges: AddressSet, subjects: Subject[]): AddressSet {
  const outside = subjects.flatMap(({ link }) => link.addresses).filter((address) => !ranges.contains(address));
  return outside.length > 0 ? ranges.union(AddressSet.of(outside)) : ranges;
}

const textsOf = (set: AddressSet): Members => ({
  4: set.only(4).ranges().map(rangeText),
  6: set.only(6).ranges().map(rangeText),
});

/**
 * Warnings for invalid policies. Only for those that isolate a pod of this node, so that not every agent reports each.
 */
function brokenPolicies(subjects: Subject[]): Warning[] {
  const applied = new Set(subjects.flatMap(({ policies }) => DIRECTIONS.flatMap((way) => policies[way] ?? [])));
  return [...applied]
    .filter(({ problem }) => problem)
    .map((policy) => {
      const message = `the policy isolates its pods and allows nothing until this is corrected: ${policy.problem}`;
      return warning(NETWORK_POLICIES, policy, "InvalidPolicy", message);
    });
}
