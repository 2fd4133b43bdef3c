// The table's sets and chains, from what has been compiled.
import { POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { DIRECTIONS, type Direction } from "../../../../api/policy/rule.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { setPerFamily } from "../../../kernel/nftables/parts.ts";
import { chainsOf, rangeRules, type Surroundings } from "./chains.ts";
import { type PortSet, setsOfPorts } from "./port-sets.ts";
import type { Members } from "./ranges.ts";
import type { Subject } from "./subjects.ts";

/** What NetworkPolicies allow in one direction. */
export interface Allowances {
  /** The subjects that are within their limits. */
  served: Subject[];
  pods: Members;
  grants: string[];
}

export interface Contents extends Record<Direction, Allowances> {
  subjects: Subject[];
  portSets: PortSet[];
  podRanges: Members;
  /** What ClusterNetworkPolicy adds. */
  tiers?: Pick<Table, "sets" | "chains"> & { around: Surroundings };
}

export const linkSet = (subjects: Subject[]): Table["sets"][string] => ({
  declaration: "type ifname",
  elements: subjects.map(({ link }) => `"${link.name}"`),
});

/** The maps NAME4 and NAME6, from addresses to ids. */
export const addressMaps = (name: string, members: Members, flags = ""): Table["sets"] =>
  setPerFamily(name, (v, type) => ({ declaration: `type ${type} : classid${flags}`, elements: members[v] }));

export function tableWith({ subjects, portSets, podRanges, tiers, ...allowances }: Contents): Table {
  const chains = { ...chainsOf(tiers?.around), ...tiers?.chains };
  const sets: Table["sets"] = {
    audited: linkSet(subjects.filter(({ isAudited }) => isAudited)),
    recorded: linkSet(subjects.filter(({ isRecorded }) => isRecorded)),
    hairpins: {
      declaration: "type ifname . ifname",
      elements: subjects.map(({ link }) => `"${link.name}" . "${link.name}"`),
    },
    ...setPerFamily("pod_ranges", (v, type) => ({
      declaration: `type ${type}; flags interval`,
      elements: podRanges[v],
    })),
    ...setsOfPorts(portSets),
    ...tiers?.sets,
  };
  for (const direction of DIRECTIONS) {
    const { served, pods, grants } = allowances[direction];
    const links = subjects.map(
      ({ link, policies }) => `"${link.name}" : goto ${direction}_${policies[direction] ? "isolated" : "passed"}`,
    );
    const ranged: string[] = [];
    for (const { link, profiles } of served) {
      const { name, members } = profiles[direction]?.ranges ?? {};
      if (!name || !members) continue;
      ranged.push(`"${link.name}" : jump ${name}`);
      chains[name] = { rules: rangeRules(direction, name) };
      Object.assign(sets, addressMaps(`${name}_`, members, "; flags interval"));
    }
    Object.assign(sets, addressMaps(`${direction}_pods`, pods), {
      [`${direction}_links`]: { declaration: "type ifname : verdict", elements: links },
      [`${direction}_ranges`]: { declaration: "type ifname : verdict", elements: ranged },
      [`${direction}_grants`]: { declaration: "type ifname . classid : classid", elements: grants },
    });
  }
  return { name: POLICY_TABLE, sets, chains };
}
