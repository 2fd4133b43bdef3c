import type { Held } from "@podwire/shared/contracts/leases";
import type { ClusterPolicy } from "../../../api/policy/cluster-policy.ts";
import { reaches } from "../../../api/policy/match.ts";
import type { UnreadPolicy } from "../../../api/policy/network-policy.ts";
import { DIRECTIONS, type Direction } from "../../../api/policy/rule.ts";
import type { Labels } from "../../../api/selector.ts";
import { giveWay } from "../../../runtime/time-slice.ts";
import { restrictsByLabels } from "./tiers/guards.ts";

/** The namespaces in which the plugin must start pods isolated. It cannot see their labels, so it goes by namespace. */
export function heldBy(policies: UnreadPolicy[], governed: Governed | undefined): Held | undefined {
  const heldIn = (direction: Direction): string[] => {
    const own = policies.filter(({ directions }) => directions.includes(direction)).map(({ namespace }) => namespace);
    return [...new Set([...own, ...(governed?.concerned ?? [])])].sort();
  };
  if (policies.length === 0 && !governed) return undefined;
  const [ingress, egress] = [heldIn("ingress"), heldIn("egress")];
  const listed = new Set([...ingress, ...egress]);
  return { ingress, egress, others: governed?.others.filter((name) => !listed.has(name)) };
}

/** The known namespaces, by whether a ClusterNetworkPolicy may select their pods, or restrict them as peers. */
export interface Governed {
  concerned: string[];
  others: string[];
}

/** Undefined where no policy has a rule. */
export async function governedAmong(
  namespaces: Map<string, Labels>,
  policies: ClusterPolicy[],
): Promise<Governed | undefined> {
  const selections = policies.flatMap(({ subject, rules }) => {
    const all = DIRECTIONS.flatMap((direction) => rules[direction]);
    return all.length > 0 ? [subject, ...all.filter(restrictsByLabels).flatMap(({ selectors }) => selectors)] : [];
  });
  if (selections.length === 0) return undefined;
  const governed: Governed = { concerned: [], others: [] };
  for (const name of [...namespaces.keys()].sort()) {
    const isConcerned = selections.some((each) => reaches(each.namespaces, name, namespaces.get(name)));
    governed[isConcerned ? "concerned" : "others"].push(name);
    await giveWay();
  }
  return governed;
}
