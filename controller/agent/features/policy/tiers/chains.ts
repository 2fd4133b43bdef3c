// The chains of ClusterNetworkPolicy. A stage finds the peer's class, then the pod's verdicts for that class, and then
// the one for the packet's port. The order of rules and priorities has been worked into those verdicts.
import { DIRECTIONS, type Direction } from "../../../../api/policy/rule.ts";
import { PROTOCOLS } from "../../../../api/ports.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { bothFamilies } from "../../../kernel/nftables/parts.ts";
import { ENDS, type Surroundings } from "../compile/chains.ts";
import { ACTION_IDS, ANYONE } from "../compile/ids.ts";
import { portRangesOf } from "../compile/port-sets.ts";
import type { Stages } from "../compile/subjects.ts";

export type Stage = keyof Stages;
export const STAGES: Stage[] = ["Guard", "Admin", "Baseline"];

/** The name of a stage's chain, and the stem of its sets' names. */
export const nameOf = (direction: Direction, stage: Stage): string => `${direction}_${stage.toLowerCase()}`;

/** A chain that the table has exactly while the cluster has a ClusterNetworkPolicy. */
export const VERDICTS_CHAIN = "verdicts";

export const around: Surroundings = (direction) => {
  const { link } = ENDS[direction];
  const enter = (stage: Stage): string =>
    `${link}name @${nameOf(direction, stage)}_links jump ${nameOf(direction, stage)}`;
  return {
    first: [
      enter("Guard"),
      enter("Admin"),
      // Only that stage leaves this priority, and the link is tested again so that no packet can bring it along.
      `meta priority ${ACTION_IDS.Accept} ${link}name @${nameOf(direction, "Admin")}_links meta priority set none goto ${direction}_passed`,
      enter("Baseline"),
    ],
    audited: [`${link}name @audited jump ${nameOf(direction, "Baseline")}`],
  };
};

export const TIER_CHAINS: Table["chains"] = {
  // Turns the id of a list of verdicts into that of an action. No later look-up finds an action.
  [VERDICTS_CHAIN]: {
    rules: [
      "meta priority set meta priority . meta l4proto . th dport map @verdict_ports",
      ...PROTOCOLS.map(
        (name) =>
          `meta priority set meta priority . ${name.toLowerCase()} dport map @${portRangesOf(name, "verdict_port")}`,
      ),
      "meta priority set meta priority map @verdict_defaults",
    ],
  },
  ...Object.fromEntries(DIRECTIONS.flatMap(chainsIn)),
};

function chainsIn(direction: Direction): [string, { rules: string[] }][] {
  const { link, peer } = ENDS[direction];
  const classIn = (sets: string): string[] =>
    bothFamilies((ip, v) => `meta priority set ${ip} ${peer} map @${direction}_tier_${sets}${v}`);
  // Each look-up that hits knows more of the peer than the one before.
  const classify = [
    `meta priority set ${ANYONE}`,
    ...classIn("ranges"),
    ...bothFamilies(
      (ip, v) => `${ip} ${peer} @pod_ranges${v} meta priority set meta priority map @${direction}_tier_twins`,
    ),
    ...classIn("pods"),
  ];
  const rulesOf = (stage: Stage): string[] => [
    `jump ${direction}_tier_class`,
    `meta priority set ${link}name . meta priority map @${nameOf(direction, stage)}_verdicts jump ${VERDICTS_CHAIN}`,
    `meta priority ${ACTION_IDS.Deny} goto ${direction}_${stage === "Guard" ? "held" : "denied"}`,
    `meta priority != ${ACTION_IDS.Accept} meta priority set none`,
  ];
  return [
    [`${direction}_tier_class`, { rules: classify }],
    ...STAGES.map((stage): [string, { rules: string[] }] => [nameOf(direction, stage), { rules: rulesOf(stage) }]),
  ];
}
