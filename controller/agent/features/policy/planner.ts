// Works out the table from the policies and this node's links. It exists, and watches pods, only while there is a table.

import { Netlink } from "@podwire/shared/netlink/socket";
import type { Pod } from "../../../api/pod.ts";
import { type ClusterPolicy, warningsOn } from "../../../api/policy/cluster-policy.ts";
import { type NamespaceLabels, selects, tiersOf } from "../../../api/policy/match.ts";
import type { Direction } from "../../../api/policy/rule.ts";
import type { Informer } from "../../../runtime/informer.ts";
import type { Watch } from "../../../runtime/on-demand.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { giveWay } from "../../../runtime/time-slice.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import { NodeIpam } from "../../ipam/index.ts";
import type { AgentContext } from "../index.ts";
import { Compiler, type Output } from "./compile/compiler.ts";
import { type Link, placementsOf, type Stages, type Subject } from "./compile/subjects.ts";
import type { Tenant, TenantInput } from "./compile/tenant.ts";
import { Links } from "./links.ts";
import { Newcomers } from "./newcomers.ts";
import { Peers } from "./peers/index.ts";
import type { Policies } from "./policies.ts";
import { Tenants } from "./tenants.ts";
import { TierCompiler } from "./tiers/compiler.ts";
import { guardsOf } from "./tiers/guards.ts";

/** How long a new policy waits for its pods to be listed, so that it need not briefly deny what it is about to allow. */
const LISTING_GRACE_MS = 1000;

export interface Plan extends Output {
  subjects: Subject[];
  labelsOf: NamespaceLabels;
}

export class Planner {
  /** Undefined until the pods have first been listed. */
  plan: Plan | undefined;
  readonly #wake: () => void;
  readonly #netlink = new Netlink();
  readonly #links: Links;
  readonly #local: Watch<Pod>;
  readonly #peers: Peers;
  readonly #compiler = new Compiler();
  readonly #tenants: Tenants;
  readonly #newcomers = new Newcomers();
  /** Rate-limits compiles for other nodes' pods to a fifth of the time: in a large cluster they never stop changing. */
  readonly #limiter = new RateLimiter(4);
  /** Each subject with its stages, and what those were worked out from. */
  readonly #governed = new WeakMap<Subject, { from: unknown[]; subject: Subject }>();
  #tiers: TierCompiler | undefined;
  #plannedFor: { policies: Policies; links: Link[] } | undefined;
  #peersChanged = false;
  #unlistedSince: number | undefined;

  constructor(context: AgentContext, wake: () => void) {
    const { settings, informers, log } = context;
    const onLocalChange = (): void => {
      this.#plannedFor = undefined;
      wake();
    };
    this.#wake = wake;
    const store = openAddressStore(settings.stateDir, this.#netlink, (message) => log.warn(message));
    this.#links = new Links(new NodeIpam(store, wake));
    this.#local = informers.localPods.subscribe(onLocalChange);
    this.#tenants = new Tenants(this.#compiler.portIds, onLocalChange);
    this.#peers = new Peers(context, () => {
      this.#peersChanged = true;
      if (this.#isDue) wake();
    });
  }

  get informers(): Informer<unknown>[] {
    return [this.#local.informer, ...this.#peers.informers];
  }

  /** Wakes its owner if there is something to plan. */
  poll(): void {
    this.#links.ipam.poll();
    if (this.#isDue) this.#wake();
  }

  /** With `isPatient` it waits for all that the rules need, as it must while the kernel has an earlier agent's table. */
  async update(policies: Policies, isPatient: boolean): Promise<void> {
    const links = await this.#links.exchange(policies.held);
    const isCurrent = this.#plannedFor?.policies === policies && this.#plannedFor.links === links;
    if (isCurrent && !this.#isDue) return;
    this.#peersChanged = false;
    this.#plannedFor = { policies, links };
    try {
      if (!(await this.#replan(policies, links, isPatient))) this.#plannedFor = undefined;
    } catch (error) {
      this.#plannedFor = undefined;
      throw error;
    }
  }

  close(): void {
    this.#local.close();
    this.#peers.close();
    this.#links.ipam.close();
    this.#netlink.close();
  }

  get #isDue(): boolean {
    const isTime = performance.now() >= Math.min(this.#newcomers.dueAt, this.#peers.dueAt);
    return isTime || (this.#peersChanged && (this.#limiter.isDue || this.#unlistedSince !== undefined));
  }

  /** False while it waits for a list. After the grace, isolation goes ahead and only allowances lag. */
  async #replan(policies: Policies, links: Link[], isPatient: boolean): Promise<boolean> {
    const waits = (): boolean => {
      this.#unlistedSince ??= performance.now();
      return isPatient || performance.now() - this.#unlistedSince < LISTING_GRACE_MS;
    };
    const { informer: local } = this.#local;
    if (!local.synced && waits()) return false;
    const { ofCluster, namespaces } = policies;
    const labelsOf: NamespaceLabels = (name) => namespaces.labels.get(name);
    const placements = placementsOf(links, [...local.values()]);
    const compiled = await this.#tenants.update(inputsOf(placements, policies), isPatient);
    const subjectsOf = (tenants: Pick<Tenant, "subjects">[]): Subject[] => tenants.flatMap(({ subjects }) => subjects);
    this.#newcomers.update(ofCluster.length > 0 ? subjectsOf(compiled) : [], performance.now());
    const governed = await mapSubjects(compiled, (subject) => this.#govern(subject, ofCluster, labelsOf));
    await this.#peers.watchFor(subjectsOf(governed), namespaces.labels, performance.now());
    if (local.synced && this.#peers.isListed) this.#unlistedSince = undefined;
    else if (waits()) return false;

    // A new pod stays held until the rules that restrict it know their peers.
    const admitted = new Set(this.plan?.subjects.map(({ link }) => link.name));
    const tenants = await mapSubjects(governed, (subject) =>
      admitted.has(subject.link.name) || !this.#peers.isBlindFor(subject) ? this.#withNodes(subject) : undefined,
    );
    const { podRanges } = this.#peers;
    this.#tiers = ofCluster.length > 0 ? (this.#tiers ?? new TierCompiler()) : undefined;
    const output = await this.#limiter.run(async () =>
      this.#compiler.compile({
        tenants,
        remotePods: await this.#peers.pods(),
        labelsOf,
        podRanges,
        tiers: this.#tiers,
      }),
    );
    const subjects = subjectsOf(tenants);
    const flawed = ofCluster.filter(
      ({ problems, subject }) => problems.length > 0 && subjects.some((each) => selects(subject, each, labelsOf)),
    );
    this.plan = { ...output, warnings: [...output.warnings, ...flawed.flatMap(warningsOn)], subjects, labelsOf };
    return true;
  }

  #govern(subject: Subject, policies: ClusterPolicy[], labelsOf: NamespaceLabels): Subject {
    if (policies.length === 0) return subject;
    const isNew = this.#newcomers.has(subject);
    const from = [policies, labelsOf(subject.namespace), isNew];
    const known = this.#governed.get(subject);
    if (known?.from.every((each, index) => each === from[index])) return known.subject;
    const guards = isNew ? guardsOf(policies, subject, labelsOf) : undefined;
    const stagesIn = (direction: Direction): Stages => {
      return { Guard: guards?.[direction] ?? [], ...tiersOf(policies, direction, subject, labelsOf) };
    };
    const governed = { ...subject, stages: { ingress: stagesIn("ingress"), egress: stagesIn("egress") } };
    this.#governed.set(subject, { from, subject: governed });
    return governed;
  }

  #withNodes(subject: Subject): Subject {
    const { stages } = subject;
    const namesNodes = ({ Admin, Baseline }: Stages): boolean =>
      [...Admin, ...Baseline].some(({ nodes }) => nodes.length > 0);
    if (!stages || !Object.values(stages).some(namesNodes)) return subject;
    const resolved = ({ Guard, Admin, Baseline }: Stages): Stages => {
      return { Guard, Admin: Admin.map(this.#peers.withNodes), Baseline: Baseline.map(this.#peers.withNodes) };
    };
    return { ...subject, stages: { ingress: resolved(stages.ingress), egress: resolved(stages.egress) } };
  }
}

function inputsOf(
  all: TenantInput["placements"],
  { byNamespace, namespaces, recordsAllowed }: Policies,
): TenantInput[] {
  return Array.from(
    Map.groupBy(all, ({ namespace }) => namespace),
    ([namespace, placements]) => {
      const isAudited = namespaces.audited.has(namespace);
      const policies = byNamespace.get(namespace) ?? [];
      return { namespace, placements, policies, isAudited, isRecorded: isAudited || recordsAllowed };
    },
  );
}

async function mapSubjects(tenants: Tenant[], change: (subject: Subject) => Subject | undefined): Promise<Tenant[]> {
  const changed: Tenant[] = [];
  for (const tenant of tenants) {
    changed.push({ ...tenant, subjects: tenant.subjects.flatMap((subject) => change(subject) ?? []) });
    await giveWay();
  }
  return changed;
}
