// The rules never change: policies and pods are all in the sets. A first packet takes a fixed number of look-ups.
//
// nft's language cannot use the result of one map in the key of the next, so it is passed on in the packet's
// priority. Marks belong to kube-proxy and others, while the kernel sets a forwarded packet's priority itself.
import { podGroup } from "@podwire/shared/contracts/marks";
import { DIRECTIONS, type Direction } from "../../../../api/policy/network-policy.ts";
import { PROTOCOLS, type Protocol } from "../../../../api/ports.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { ANYONE, EVERY_PORT } from "./ids.ts";

/** "held" is dropped since the pod has no rules yet. "allowed" is counted only for the links in the set `recorded`. */
export type Outcome = "denied" | "held" | "audit" | "allowed";

/** The chains in which a packet's judgement ends. Each starts with a counter. */
export const OUTCOMES = DIRECTIONS.flatMap((direction) =>
  (["denied", "held", "audit", "allowed"] as const).map((outcome) => {
    return { chain: `${direction}_${outcome}`, direction, outcome };
  }),
);

const KNOWN_CONNECTION = "ct state established,related accept";
const LINK_UPKEEP = "icmpv6 type { nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert, mld2-listener-report }";

/** Where a packet goes that has passed in one direction. The source's rules come first, then the destination's. */
const NEXT = { egress: "goto ingress_check", ingress: "accept" };

/**
 * The name of a protocol's set of port ranges. Each protocol has its own, so that a saved ruleset loads again. With the
 * protocol in an interval's key, nft 1.0.6 asks for a byte swap of that one byte, which Linux 7.3 refuses.
 */
export const portRangesOf = (protocol: Protocol): string => `${protocol.toLowerCase()}_port_ranges`;

const INPUT_RULES = [KNOWN_CONNECTION, `${LINK_UPKEEP} accept`, "goto egress_check"];

export const CHAINS: Table["chains"] = {
  forward: { hook: "type filter hook forward priority filter", rules: [KNOWN_CONNECTION, "goto egress_check"] },
  // What the node sends is not forwarded, and so is always allowed.
  input: { hook: "type filter hook input priority filter", rules: INPUT_RULES },
  ...chainsOf("ingress", "oif", "saddr"),
  ...chainsOf("egress", "iif", "daddr"),
};

/**
 * The chains beside kube-proxy in IPVS mode. IPVS takes a Service's packets from the input hook, at priority 99, and
 * sends them on past the forward hook. They are judged as they leave, when the pod behind the Service is known and the
 * source is not yet masqueraded. Only that hook still has the link by which they came.
 */
export const IPVS_CHAINS: Table["chains"] = {
  ...CHAINS,
  input: { hook: "type filter hook input priority 101", rules: INPUT_RULES },
  postrouting: {
    hook: "type filter hook postrouting priority filter",
    rules: [KNOWN_CONNECTION, "meta l4proto { tcp, udp, sctp } fib saddr type != local goto egress_check"],
  },
};

function chainsOf(direction: Direction, link: string, peer: string): Table["chains"] {
  const groups = [podGroup({ [direction]: true }), podGroup({ ingress: true, egress: true })];
  const classIn = (sets: string): string[] => [
    `ip ${peer} map @${direction}_${sets}4`,
    `ip6 ${peer} map @${direction}_${sets}6`,
  ];
  // A look-up that misses ends its rule.
  const tryClass = (peerClass: string): string =>
    `meta priority set ${peerClass} meta priority set ${link}name . meta priority map @${direction}_grants jump ${direction}_ports`;
  const allow = `meta priority set none goto ${direction}_passed`;
  return {
    [`${direction}_check`]: {
      rules: [
        `${link}name vmap @${direction}_links`,
        `${link}group { ${groups.join(", ")} } goto ${direction}_held`,
        NEXT[direction],
      ],
    },
    [`${direction}_isolated`]: {
      rules: [
        ...[...classIn("pods"), ANYONE, ...classIn("ranges")].map(tryClass),
        "iifname . oifname @hairpins meta priority set none accept",
        `${link}name @audited meta priority set none goto ${direction}_audit`,
        `goto ${direction}_denied`,
      ],
    },
    [`${direction}_passed`]: { rules: [`${link}name @recorded goto ${direction}_allowed`, NEXT[direction]] },
    [`${direction}_allowed`]: { rules: ["counter", NEXT[direction]] },
    [`${direction}_audit`]: { rules: ["counter", NEXT[direction]] },
    [`${direction}_denied`]: { rules: ["counter", "drop"] },
    [`${direction}_held`]: { rules: ["counter", "drop"] },
    [`${direction}_ports`]: {
      rules: [
        `meta priority ${EVERY_PORT} ${allow}`,
        `meta priority . meta l4proto . th dport @ports ${allow}`,
        ...PROTOCOLS.map((name) => `meta priority . ${name.toLowerCase()} dport @${portRangesOf(name)} ${allow}`),
      ],
    },
  };
}
