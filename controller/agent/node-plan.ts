// What all features together want of the kernel, for the default network. The agent applies it, and `doctor` compares.

import { NFTABLES_TABLE, NODE_TABLE } from "@podwire/shared/contracts/marks";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import type { Fault } from "../api/warning.ts";
import type { AgentSettings } from "../config/index.ts";
import { FEATURES } from "./feature-list.ts";
import type { NodeState } from "./features/index.ts";
import type { DesiredState, Scope } from "./kernel/desired-state.ts";
import type { Table } from "./kernel/nftables/compile/source.ts";
import { mergeParts } from "./kernel/nftables/parts.ts";
import { TRANSPORTS } from "./transport/index.ts";

export const DEFAULT_NETWORK_SCOPE: Scope = {
  nftablesTable: NFTABLES_TABLE,
  ownsDevice: (name) => TRANSPORTS.some(({ devices }) => devices.includes(name)),
  ownsRoutingTable: (table) => table === MAIN_TABLE || table === NODE_TABLE,
};

/** Whether podwire is to have nothing in the kernel, since the node is still flannel's. */
export const isIdle = ({ datapath }: NodeState): boolean => datapath.localNode.takeover === "Standby";

/** All but the peers' routes and neighbours, which the datapath holds. */
export const kernelStateOf = (state: NodeState): DesiredState[] =>
  isIdle(state) ? [] : FEATURES.flatMap((feature) => feature.kernel?.(state) ?? []);

export function tableOf(state: NodeState): Table {
  return mergeParts(
    NFTABLES_TABLE,
    FEATURES.flatMap((feature) => feature.nftables?.(state) ?? []),
  );
}

/** The kernel features that are missing, which the agent would otherwise find out only when a pod or a policy comes. */
export async function missingFromKernel(settings: AgentSettings): Promise<Fault[]> {
  const faults: Fault[] = [];
  // One at a time, since trials share a socket.
  for (const feature of FEATURES) faults.push(...((await feature.missing?.(settings)) ?? []));
  return faults;
}
