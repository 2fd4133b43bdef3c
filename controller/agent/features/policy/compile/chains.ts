// The rules are fixed: policies and pods are all in the sets. A first packet takes a fixed number of look-ups.
//
// nft's language cannot use the result of one map in the key of the next, so it is passed on in the packet's
// priority. Marks belong to kube-proxy and others, while the kernel sets a forwarded packet's priority itself.
//
// A direction's chains return, and do not lead on to the next direction's: to find loops, the kernel walks every way
// through a table, and the ways of the two would multiply.
import { podGroup } from "@podwire/shared/contracts/marks";
import { DIRECTIONS, type Direction } from "../../../../api/policy/rule.ts";
import { PROTOCOLS } from "../../../../api/ports.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { bothFamilies } from "../../../kernel/nftables/parts.ts";
import { ANY_POD, ANYONE, EVERY_PORT } from "./ids.ts";
import { portRangesOf } from "./port-sets.ts";

/** "held" is dropped since the pod is too new. "allowed" is counted only for the links in the set `recorded`. */
export type Outcome = "denied" | "held" | "audit" | "allowed";

/** The chains in which a packet's judgement ends. Each starts with a counter. */
export const OUTCOMES = DIRECTIONS.flatMap((direction) =>
  (["denied", "held", "audit", "allowed"] as const).map((outcome) => {
    return { chain: `${direction}_${outcome}`, direction, outcome };
  }),
);

/** How rules name the pod's link and the peer's address. */
export const ENDS = { ingress: { link: "oif", peer: "saddr" }, egress: { link: "iif", peer: "daddr" } };

const KNOWN_CONNECTION = "ct state established,related accept";
const LINK_UPKEEP = "icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert, mld2-listener-report }";
const INPUT_RULES = [KNOWN_CONNECTION, `${LINK_UPKEEP} accept`, "goto egress_check"];

/** Rules that ClusterNetworkPolicy adds: before the NetworkPolicies, and before an audit lets a packet pass. */
export type Surroundings = (direction: Direction) => { first: string[]; audited: string[] };

export function chainsOf(around?: Surroundings): Table["chains"] {
  return {
    forward: { hook: "type filter hook forward priority filter", rules: [KNOWN_CONNECTION, "goto judge"] },
    // What the node sends is not forwarded, and so is always allowed.
    input: { hook: "type filter hook input priority filter", rules: INPUT_RULES },
    judge: { rules: ["jump egress_check", "goto ingress_check"] },
    // Turns the id of a port set that has the packet's port into EVERY_PORT.
    ports: {
      rules: [
        `meta priority . meta l4proto . th dport @ports meta priority set ${EVERY_PORT} return`,
        ...PROTOCOLS.map(
          (name) =>
            `meta priority . ${name.toLowerCase()} dport @${portRangesOf(name)} meta priority set ${EVERY_PORT}`,
        ),
      ],
    },
    ...chainsIn("ingress", around),
    ...chainsIn("egress", around),
  };
}

/**
 * What differs beside kube-proxy in IPVS mode. IPVS takes a Service's packets from the input hook, at priority 99, and
 * sends them on past the forward hook. They are judged as they leave, when the pod behind the Service is known and the
 * source is not yet masqueraded. Only that hook still has the link by which they came.
 */
export const IPVS_CHAINS: Table["chains"] = {
  input: { hook: "type filter hook input priority 101", rules: INPUT_RULES },
  postrouting: {
    hook: "type filter hook postrouting priority filter",
    rules: [KNOWN_CONNECTION, "meta l4proto { tcp, udp, sctp } fib saddr type != local goto judge"],
  },
};

/** The rules that look a peer up in a profile's maps NAME_4 and NAME_6. */
export const rangeRules = (direction: Direction, name: string): string[] =>
  bothFamilies((ip, v) => `meta priority set ${ip} ${ENDS[direction].peer} map @${name}_${v} goto ports`);

function chainsIn(direction: Direction, around: Surroundings | undefined): Table["chains"] {
  const { link, peer } = ENDS[direction];
  const { first = [], audited = [] } = around?.(direction) ?? {};
  const groups = [podGroup({ [direction]: true }), podGroup({ ingress: true, egress: true })];
  // A look-up that misses ends its rule.
  const tryClass = (peerClass: string): string =>
    `meta priority set ${peerClass} meta priority set ${link}name . meta priority map @${direction}_grants jump ports`;
  const tries = [
    [tryClass(ANYONE)],
    bothFamilies((ip, v) => tryClass(`${ip} ${peer} map @${direction}_pods${v}`)),
    bothFamilies((ip, v) => `${ip} ${peer} @pod_ranges${v} ${tryClass(ANY_POD)}`),
    [`${link}name vmap @${direction}_ranges`],
  ];
  const byLink = [
    `${link}name vmap @${direction}_links`,
    `${link}group { ${groups.join(", ")} } goto ${direction}_held`,
  ];
  return {
    [`${direction}_check`]: { rules: [...first, ...byLink] },
    [`${direction}_isolated`]: {
      rules: [
        ...tries.flatMap((rules) => [
          ...rules,
          `meta priority ${EVERY_PORT} meta priority set none goto ${direction}_passed`,
        ]),
        "meta priority set none",
        "iifname . oifname @hairpins return",
        ...audited,
        `${link}name @audited goto ${direction}_audit`,
        `goto ${direction}_denied`,
      ],
    },
    [`${direction}_passed`]: { rules: [`${link}name @recorded goto ${direction}_allowed`] },
    [`${direction}_allowed`]: { rules: ["counter"] },
    [`${direction}_audit`]: { rules: ["counter"] },
    [`${direction}_denied`]: { rules: ["counter", "drop"] },
    [`${direction}_held`]: { rules: ["counter", "drop"] },
  };
}
