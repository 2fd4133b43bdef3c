// Routing rules keep the networks apart. This table does so a second time, and keeps them from the node itself.
import { FIRST_NUMBER, LAST_NUMBER, PARKED_GROUP } from "@podwire/cni/networks";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { tunnelGuard } from "../../transport/vxlan-guard.ts";
import type { NetworkWiring } from "./desired.ts";

export const NETWORKS_TABLE = "podwire-networks";

const GROUPS = `${PARKED_GROUP}-${LAST_NUMBER}`;

export function networksTable(wirings: NetworkWiring[], vxlanPort: number): Table {
  const guard = tunnelGuard(`udp dport ${vxlanPort} @th,96,24 ${FIRST_NUMBER}-${LAST_NUMBER}`);
  const vteps = (family: 4 | 6): Table["sets"][string] => ({
    declaration: `type ipv${family}_addr`,
    elements: [
      ...new Set(wirings.flatMap((wiring) => wiring.vteps.filter((address) => address.family === family).map(String))),
    ],
  });
  const within = wirings.map(({ number }) => `${number} . ${number}`);
  return {
    name: NETWORKS_TABLE,
    sets: {
      vteps4: vteps(4),
      vteps6: vteps(6),
      within: { declaration: "typeof iifgroup . oifgroup", elements: within },
    },
    chains: {
      arriving: {
        hook: "type filter hook prerouting priority raw",
        // Untracked packets are never translated, so no Service or hostPort leads out of a network.
        rules: [`iifgroup ${GROUPS} notrack accept`, guard.prerouting],
      },
      ...guard.chains,
      received: {
        hook: "type filter hook input priority filter",
        rules: [`iifgroup ${GROUPS} goto to-node`, guard.translated],
      },
      "to-node": {
        rules: ["icmpv6 type nd-neighbor-solicit accept", 'counter drop comment "a network does not reach its nodes"'],
      },
      forwarding: {
        hook: "type filter hook forward priority filter",
        rules: [`iifgroup ${GROUPS} goto crossing`, `oifgroup ${GROUPS} goto crossing`],
      },
      crossing: { rules: ["iifgroup . oifgroup @within accept", 'counter drop comment "networks are kept apart"'] },
      sent: { hook: "type filter hook output priority raw", rules: [guard.output] },
      leaving: { hook: "type filter hook postrouting priority srcnat + 10", rules: [guard.postrouting] },
    },
  };
}
