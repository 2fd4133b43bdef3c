// Compares the kernel with the state that the agent should have given it.
// The kernel's state against the desired one.

import { setTimeout as pause } from "node:timers/promises";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { FEATURES } from "../../agent/feature-list.ts";
import { type CheckContext, type Difference, someOf } from "../../agent/features/check.ts";
import type { NodeState } from "../../agent/features/index.ts";
import { differences } from "../../agent/kernel/apply.ts";
import type { Table } from "../../agent/kernel/nftables/compile/source.ts";
import { compileTable } from "../../agent/kernel/nftables/compile/table.ts";
import { findDrift } from "../../agent/kernel/nftables/drift.ts";
import { socketFor } from "../../agent/kernel/nftables/ruleset.ts";
import { DEFAULT_NETWORK_SCOPE, kernelStateOf, tableOf } from "../../agent/node-plan.ts";
import type { Fault } from "../../api/warning.ts";

/** Time for a running agent to catch up with a pod or a node that has just come. */
const RECHECK_DELAY_MS = 2000;

/** Reports drift from the desired state. `readState` rereads the cluster and the node. */
export async function checkKernelState(context: CheckContext, readState: () => Promise<NodeState>): Promise<Fault[]> {
  const first = await compare(context, await readState());
  if (first.length === 0) return [];
  await pause(RECHECK_DELAY_MS);
  const earlier = new Set(first.map(({ object }) => object));
  const lasting = (await compare(context, await readState())).filter(({ object }) => earlier.has(object));
  return Array.from(
    Map.groupBy(lasting, ({ state }) => state),
    ([state, group]) => ({
      problem: `${state}: ${someOf(group.map(({ object }) => object))}`,
      remedy: "a running agent repairs this within seconds; if it does not, its log says what the kernel refuses",
    }),
  );
}

async function compare(context: CheckContext, state: NodeState): Promise<Difference[]> {
  const { sysctlDir, stateDir } = context.settings;
  const desired = [...kernelStateOf(state), ...state.datapath.peers];
  const changes = withNetlink((netlink) =>
    differences({ netlink, scope: DEFAULT_NETWORK_SCOPE, sysctlDir, recordDir: stateDir }, desired),
  );
  const others = Promise.all([
    tableDifferences(tableOf(state)),
    ...FEATURES.map((feature) => feature.drift?.(context, state) ?? []),
  ]);
  // Links and routes are worth naming even to a user who may not read nftables.
  return [...changes, ...(await others.catch((error) => (changes.length > 0 ? [] : Promise.reject(error)))).flat()];
}

async function tableDifferences(table: Table): Promise<Difference[]> {
  const drift = await findDrift(socketFor(table.name), compileTable(table));
  if (drift.table !== "active") return [{ state: drift.table, object: `table inet ${table.name}` }];
  return Object.entries({ set: drift.sets, chain: drift.chains }).flatMap(([kind, states]) =>
    Array.from(states, ([name, state]) => ({
      state: state === "missing" || state === "stale" ? state : "different",
      object: `${kind} ${name} of table inet ${table.name}`,
    })),
  );
}
