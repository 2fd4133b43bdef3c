// Routing rules keep the Networks apart. This table does so a second time, and keeps them from the node itself.
import { NFTABLES_TABLE } from "@podwire/shared/contracts/marks";
import { FIRST_NUMBER, LAST_NUMBER, PARKED_GROUP } from "@podwire/shared/contracts/network-marks";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { distinctTexts, mergeParts } from "../../kernel/nftables/parts.ts";
import { tunnelGuard } from "../../transport/vxlan-guard.ts";
import type { NetworkState } from "./desired.ts";

export const NETWORKS_TABLE = `${NFTABLES_TABLE}-networks`;

const GROUPS = `${PARKED_GROUP}-${LAST_NUMBER}`;

export function networksTable(networks: Pick<NetworkState, "number" | "vteps">[], vxlanPort: number): Table {
  const within = networks.map(({ number }) => `${number} . ${number}`);
  const isolation = {
    sets: { within: { declaration: "typeof iifgroup . oifgroup", elements: within } },
    chains: {
      // Untracked packets are never translated, so no Service or hostPort leads out of a Network.
      prerouting: [`iifgroup ${GROUPS} notrack accept`],
      input: [`iifgroup ${GROUPS} goto to-node`],
      "to-node": [
        "icmpv6 type nd-neighbor-solicit accept",
        'counter drop comment "a network does not reach its nodes"',
      ],
      forward: [`iifgroup ${GROUPS} goto isolation`, `oifgroup ${GROUPS} goto isolation`],
      isolation: ["iifgroup . oifgroup @within accept", 'counter drop comment "networks are kept apart"'],
    },
  };
  const outer = `udp dport ${vxlanPort} @th,96,24 ${FIRST_NUMBER}-${LAST_NUMBER}`;
  const vteps = networks.flatMap((network) => network.vteps);
  return mergeParts(NETWORKS_TABLE, [isolation, tunnelGuard(outer, (family) => distinctTexts(vteps, family), "input")]);
}
