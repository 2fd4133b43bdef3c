// The sets of ClusterNetworkPolicy. Its classes are apart from NetworkPolicy's, so no tenant's rules can split them.
import type { ClusterRule } from "../../../../api/policy/cluster-policy.ts";
import { DIRECTIONS, type Direction, type Rule } from "../../../../api/policy/rule.ts";
import type { NamedPort } from "../../../../api/ports.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { ACTION_IDS, ANY_POD, ANYONE, Ids } from "../compile/ids.ts";
import { type PeerClass, type Peers, PodClasses } from "../compile/pod-classes.ts";
import { setsOfPorts } from "../compile/port-sets.ts";
import { cutsOf, type Members, mapRanges } from "../compile/ranges.ts";
import type { Subject } from "../compile/subjects.ts";
import { addressMaps, type Contents, linkSet } from "../compile/table.ts";
import { around, nameOf, STAGES, type Stage, TIER_CHAINS } from "./chains.ts";
import { type Verdicts, verdictsOf } from "./verdicts.ts";

/** The classes of peers that no rule selects as pods. Each has a twin, for an address that blocks have for pods. */
interface AddressClasses {
  /** What they were worked out from. */
  meaning: string;
  classes: PeerClass[];
  members: Members;
  twins: string[];
}

export class TierCompiler {
  readonly #ids = new Ids<Verdicts>("verdicts");
  readonly #halves = DIRECTIONS.map((direction) => new DirectionCompiler(direction, this.#ids));

  async compile(subjects: Subject[], peers: Peers): Promise<Contents["tiers"]> {
    const used = new Set<Verdicts>();
    const sets: Table["sets"] = {};
    for (const half of this.#halves) Object.assign(sets, await half.compile(subjects, peers, used));
    const lists = [...used].filter(({ size }) => size > 0);
    const defaults = lists.map(({ id, rest }) => `${id} : ${ACTION_IDS[rest]}`);
    return {
      around,
      chains: TIER_CHAINS,
      sets: {
        ...sets,
        ...setsOfPorts(lists, "verdict_port", "classid"),
        verdict_defaults: { declaration: "type classid : classid", elements: defaults },
      },
    };
  }
}

class DirectionCompiler {
  readonly #direction: Direction;
  readonly #verdictIds: Ids<Verdicts>;
  readonly #classIds = new Ids<PeerClass>("peers");
  readonly #pods: PodClasses;
  #byAddress: AddressClasses | undefined;
  /** By what a list of rules means, its verdicts for each class. */
  #verdicts = new Map<string, WeakMap<PeerClass, Verdicts | undefined>>();

  constructor(direction: Direction, verdictIds: Ids<Verdicts>) {
    this.#direction = direction;
    this.#verdictIds = verdictIds;
    this.#pods = new PodClasses(direction, this.#classIds, { ordered: true });
  }

  /** Adds the lists of verdicts that its sets name to `used`. */
  async compile(subjects: Subject[], peers: Peers, used: Set<Verdicts>): Promise<Table["sets"]> {
    const direction = this.#direction;
    const all = subjects.flatMap((subject) => STAGES.flatMap((stage) => this.#rulesOf(subject, stage)));
    const rules = [...new Map(all.map((rule) => [rule.key, rule])).values()];
    await this.#pods.update(rules, peers);
    const byAddress = await this.#classifyAddresses(
      rules.filter((rule) => rule.anyone || rule.anyPod || rule.addresses),
    );
    const classes = [...new Set([...byAddress.classes, ...this.#pods.classes])];
    const sets: Table["sets"] = {
      ...addressMaps(`${direction}_tier_pods`, this.#pods.members),
      ...addressMaps(`${direction}_tier_ranges`, byAddress.members, "; flags interval"),
      [`${direction}_tier_twins`]: { declaration: "type classid : classid", elements: byAddress.twins },
    };
    const earlier = this.#verdicts;
    this.#verdicts = new Map();
    for (const stage of STAGES) {
      const governed = subjects.filter((subject) => this.#rulesOf(subject, stage).length > 0);
      const elements: string[] = [];
      for (const subject of governed) {
        const declared = direction === "ingress" ? (subject.pod?.ports ?? []) : undefined;
        const verdictsFor = this.#judgeOf(this.#rulesOf(subject, stage), stage, declared, earlier);
        for (const peerClass of classes) {
          const verdicts = verdictsFor(peerClass);
          if (verdicts) elements.push(`"${subject.link.name}" . ${peerClass.id} : ${verdicts.id}`);
          if (verdicts) used.add(verdicts);
        }
        await giveWay();
      }
      // An audited pod meets the baseline only where its NetworkPolicies would deny.
      const entering = governed.filter(({ policies }) => stage !== "Baseline" || !policies[direction]);
      sets[`${nameOf(direction, stage)}_links`] = linkSet(entering);
      sets[`${nameOf(direction, stage)}_verdicts`] = { declaration: "type ifname . classid : classid", elements };
    }
    return sets;
  }

  #rulesOf({ stages, policies, isAudited }: Subject, stage: Stage): ClusterRule[] {
    const isOverruled = stage === "Baseline" && policies[this.#direction] && !isAudited;
    return (!isOverruled && stages?.[this.#direction][stage]) || [];
  }

  /** Only the Admin tier's Accept skips anything. Elsewhere it is as good as a Pass. */
  #judgeOf(
    written: ClusterRule[],
    stage: Stage,
    declared: NamedPort[] | undefined,
    earlier: Map<string, WeakMap<PeerClass, Verdicts | undefined>>,
  ): (peerClass: PeerClass) => Verdicts | undefined {
    const rules = written.map(({ key, ports, action }) => {
      return { key, ports, action: stage === "Admin" || action === "Deny" ? action : ("Pass" as const) };
    });
    const meaning = JSON.stringify([declared, rules.map(({ key, action }) => key + action)]);
    const known = this.#verdicts.getOrInsertComputed(meaning, () => earlier.get(meaning) ?? new WeakMap());
    return (peerClass) =>
      known.getOrInsertComputed(peerClass, ({ keys, ports }) =>
        verdictsOf(
          rules.filter(({ key }) => keys.has(key)),
          declared ?? ports,
          this.#verdictIds,
        ),
      );
  }

  async #classifyAddresses(rules: Rule[]): Promise<AddressClasses> {
    const meaningOf = (some: Rule[]): string => [...keysOf(some)].sort().join();
    if (this.#byAddress?.meaning === meaningOf(rules)) return this.#byAddress;
    const [anyone, anyPod] = [rules.filter((rule) => rule.anyone), rules.filter((rule) => rule.anyPod)];
    const twins = new Map<PeerClass, PeerClass>([
      [
        { id: ANYONE, keys: keysOf(anyone) },
        { id: ANY_POD, keys: keysOf([...anyone, ...anyPod]) },
      ],
    ]);
    const classOf = (some: Rule[]): PeerClass =>
      this.#classIds.of(`by address ${meaningOf(some)}`, (id) => ({ id, keys: keysOf(some) }));
    const idOf = (covering: Rule[]): string => {
      const plain = classOf([...covering, ...anyone]);
      twins.set(plain, classOf([...covering, ...anyone, ...anyPod]));
      return plain.id;
    };
    const cuts = await cutsOf(rules);
    const members = cuts ? await mapRanges(cuts, idOf) : { 4: [], 6: [] };
    const elements = Array.from(twins, ([plain, twin]) => `${plain.id} : ${twin.id}`);
    this.#byAddress = { meaning: meaningOf(rules), classes: [...twins].flat(), members, twins: elements };
    return this.#byAddress;
  }
}

const keysOf = (rules: Rule[]): Set<string> => new Set(rules.map(({ key }) => key));
