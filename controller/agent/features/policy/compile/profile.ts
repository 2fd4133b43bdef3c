// What NetworkPolicies allow a pod in one direction, as far as that needs no other pod. Replicas share a profile.
import { hash } from "node:crypto";
import { needsPeers } from "../../../../api/policy/match.ts";
import type { Direction, Rule } from "../../../../api/policy/rule.ts";
import type { NamedPort } from "../../../../api/ports.ts";
import { POD_LIMITS } from "./budget.ts";
import { ANY_POD, ANYONE, type Ids } from "./ids.ts";
import { type PortSet, portSetOf } from "./port-sets.ts";
import { cutsOf, type Members, mapRanges } from "./ranges.ts";

export interface Profile {
  /** Whether it is past a limit, and so allows nothing. */
  isRefused: boolean;
  /** The pod's own named ports. Absent for egress, where names are the peer's. */
  declared: NamedPort[] | undefined;
  /** The rules that need other pods. */
  peerRules: Rule[];
  /** The port sets of the classes ANYONE and ANY_POD, by their ids. */
  fixed: Map<string, PortSet>;
  /**
   * Its ipBlocks, as a map to port sets. It is the profile's own, since in a shared one each tenant's ranges would cut
   * up every other's. Its name follows from its elements.
   */
  ranges?: { name: string; members: Members };
  portSets: Set<PortSet>;
  /** How many classes of peers it tells apart so far. */
  classes: number;
  overlap: number;
}

export const elementsIn = (portSets: Iterable<PortSet>): number =>
  Iterator.from(portSets).reduce((sum, { size }) => sum + size, 0);

export async function profileOf(
  written: Rule[],
  direction: Direction,
  declared: NamedPort[] | undefined,
  ids: Ids<PortSet>,
): Promise<Profile> {
  const rules = [...new Map(written.map((rule) => [rule.key, rule])).values()];
  const cuts = await cutsOf(rules, POD_LIMITS.overlap);
  const overlap = cuts?.overlap ?? POD_LIMITS.overlap;
  const empty = (): Profile => {
    return { isRefused: true, declared, peerRules: [], fixed: new Map(), portSets: new Set(), classes: 0, overlap };
  };
  if (!cuts) return empty();

  const profile = { ...empty(), isRefused: false, peerRules: rules.filter((rule) => needsPeers(rule, direction)) };
  let elements = 0;
  function grant(matching: Rule[]): PortSet | undefined {
    const portSet = matching.length > 0 && elements <= POD_LIMITS.elements && portSetOf(matching, declared, ids);
    if (!portSet) return undefined;
    elements += profile.portSets.has(portSet) ? 1 : 1 + portSet.size;
    profile.classes++;
    profile.portSets.add(portSet);
    return portSet;
  }
  for (const [id, field] of [
    [ANYONE, "anyone"],
    [ANY_POD, "anyPod"],
  ] as const) {
    const portSet = grant(rules.filter((rule) => rule[field]));
    if (portSet) profile.fixed.set(id, portSet);
  }
  const members = await mapRanges(cuts, (covering) => grant(covering)?.id);
  if (elements > POD_LIMITS.elements) return empty();
  if (members[4].length + members[6].length === 0) return profile;
  const name = `${direction}_ranges_${hash("sha256", JSON.stringify(members)).slice(0, 24)}`;
  return { ...profile, ranges: { name, members } };
}
