// The rules never change: policies and pods are all in the sets. A first packet takes a fixed number of look-ups.
//
// nft cannot use the result of one map in the key of the next, so it is passed on in the packet's priority. Marks
// belong to kube-proxy and others, while the kernel sets a forwarded packet's priority itself.
import { podGroup } from "@podwire/shared/contracts/marks";
import type { Table } from "../../node/nftables/table.ts";
import type { Direction } from "../network-policy.ts";
import { ANYONE, EVERY_PORT } from "./ids.ts";

/** The chains that drop, each with one counter. */
export const DROPS = [
  { chain: "ingress_denied", direction: "ingress", reason: "denied" },
  { chain: "ingress_held", direction: "ingress", reason: "held" },
  { chain: "egress_denied", direction: "egress", reason: "denied" },
  { chain: "egress_held", direction: "egress", reason: "held" },
] as const;

const KNOWN_CONNECTION = "ct state established,related accept";
const LINK_UPKEEP = "icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert, mld2-listener-report }";

export const CHAINS: Table["chains"] = {
  forward: {
    hook: "type filter hook forward priority filter; policy accept;",
    rules: [KNOWN_CONNECTION, "iifname . oifname @hairpins accept", "jump egress_check", "jump ingress_check"],
  },
  // What the node sends is not forwarded, and so is always allowed.
  input: {
    hook: "type filter hook input priority filter; policy accept;",
    rules: [KNOWN_CONNECTION, `${LINK_UPKEEP} accept`, "jump egress_check"],
  },
  ...chainsOf("ingress", "oif", "saddr"),
  ...chainsOf("egress", "iif", "daddr"),
  allowed: { rules: ["meta priority set none"] },
  ...Object.fromEntries(DROPS.map(({ chain }) => [chain, { rules: ["counter drop"] }])),
};

function chainsOf(direction: Direction, link: string, peer: string): Table["chains"] {
  const groups = [podGroup({ [direction]: true }), podGroup({ ingress: true, egress: true })];
  const findClass = (sets: string): string[] => [
    `meta priority set ip ${peer} map @${direction}_${sets}4`,
    `meta priority set ip6 ${peer} map @${direction}_${sets}6`,
  ];
  // A look-up that misses leaves the priority as it was. Classes and port sets share no id, so that allows nothing new.
  const tryClass = [
    `meta priority set ${link}name . meta priority map @${direction}_grants`,
    `meta priority ${EVERY_PORT} goto allowed`,
    "meta priority . meta l4proto . th dport @ports goto allowed",
    "meta priority . meta l4proto . th dport @port_ranges goto allowed",
  ];
  return {
    [`${direction}_check`]: {
      rules: [`${link}name vmap @${direction}_links`, `${link}group { ${groups.join(", ")} } goto ${direction}_held`],
    },
    [`${direction}_isolated`]: {
      rules: [
        ...[[`meta priority set ${ANYONE}`], findClass("pods"), findClass("ranges")].flatMap((find) => [
          ...find,
          ...tryClass,
        ]),
        `goto ${direction}_denied`,
      ],
    },
  };
}
