// The ports that a profile allows to each class of pods.
import { namesPeerPorts } from "../../../../api/policy/match.ts";
import type { Direction, Rule } from "../../../../api/policy/rule.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import { POD_LIMITS } from "./budget.ts";
import { Ids } from "./ids.ts";
import { type PeerClass, PodClasses } from "./pod-classes.ts";
import { type PortSet, portSetOf } from "./port-sets.ts";
import { elementsIn, type Profile } from "./profile.ts";
import type { Subject } from "./subjects.ts";

export interface Grant {
  /** The id of a class, and that of its port set. */
  pairs: [string, string][];
  /** With the profile's own. */
  portSets: Set<PortSet>;
  /** How many classes the profile's own rules make. Others' rules may split those, and that is not charged to it. */
  classes: number;
}

/** The grants of one direction. One is worked out again only when a class of its rules has come or gone. */
export class Grants {
  readonly pods: PodClasses;
  readonly #direction: Direction;
  readonly #portIds: Ids<PortSet>;
  readonly #known = new WeakMap<Profile, { revision: number; grant: Grant | undefined }>();
  readonly #elements = new WeakMap<Subject, { grant: Grant; elements: string[] }>();

  constructor(direction: Direction, portIds: Ids<PortSet>) {
    this.pods = new PodClasses(direction, new Ids("peers"));
    this.#direction = direction;
    this.#portIds = portIds;
  }

  /** Undefined for a profile that is past the limit. */
  async of(profile: Profile): Promise<Grant | undefined> {
    const known = this.#known.get(profile);
    if (known && !profile.peerRules.some((rule) => this.pods.hasChanged(rule, known.revision))) return known.grant;
    const grant = profile.isRefused ? undefined : await this.#workOut(profile);
    this.#known.set(profile, { revision: this.pods.revision, grant });
    return grant;
  }

  elementsOf(subject: Subject, grant: Grant): string[] {
    const known = this.#elements.get(subject);
    if (known?.grant === grant) return known.elements;
    const elements = grant.pairs.map(([peers, ports]) => `"${subject.link.name}" . ${peers} : ${ports}`);
    this.#elements.set(subject, { grant, elements });
    return elements;
  }

  async #workOut({ peerRules, declared, fixed, ...profile }: Profile): Promise<Grant | undefined> {
    const matching = new Map<PeerClass, Rule[]>();
    for (const rule of peerRules) {
      for (const peerClass of this.pods.classesOf(rule)) matching.getOrInsertComputed(peerClass, () => []).push(rule);
      await giveWay();
    }
    const pairs = Array.from(fixed, ([peers, { id }]): [string, string] => [peers, id]);
    const grant = { pairs, portSets: new Set(profile.portSets), classes: profile.classes };
    const distinct = new Map<string, PortSet | undefined>();
    let elements = grant.classes + elementsIn(grant.portSets);
    for (const [{ id, ports }, rules] of matching) {
      const named = rules.some((rule) => namesPeerPorts(rule, this.#direction)) ? JSON.stringify(ports) : "";
      const portSet = distinct.getOrInsertComputed(rules.map(({ key }) => key).join() + named, () => {
        const made = portSetOf(rules, declared ?? ports, this.#portIds);
        if (!made) return undefined;
        elements += grant.portSets.has(made) ? 1 : 1 + made.size;
        grant.classes++;
        grant.portSets.add(made);
        return made;
      });
      if (elements > POD_LIMITS.elements) return undefined;
      if (portSet) pairs.push([id, portSet.id]);
      await giveWay();
    }
    return grant;
  }
}
