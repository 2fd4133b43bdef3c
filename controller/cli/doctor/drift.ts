// The kernel's state against the desired one.
import { setTimeout as pause } from "node:timers/promises";
import { tunnelName } from "@podwire/cni/networks";
import { LINK_PREFIX, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { AddressSet } from "@podwire/shared/ip";
import { listLinks } from "@podwire/shared/netlink/link";
import { inet, tableState } from "@podwire/shared/netlink/nftables";
import { listRoutes, MAIN_TABLE } from "@podwire/shared/netlink/route";
import { type Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { type Check, someOf } from "../../agent/features/check.ts";
import { hostPortsOf } from "../../agent/features/hostport/ports.ts";
import { NETWORKS_TABLE } from "../../agent/features/networks/firewall.ts";
import { firewallTable } from "../../agent/features/podnet/rules.ts";
import { POLICY_TABLE } from "../../agent/features/policy/compile/compile.ts";
import type { Table } from "../../agent/kernel/nftables/compile/source.ts";
import { compileTable } from "../../agent/kernel/nftables/compile/table.ts";
import { findDrift } from "../../agent/kernel/nftables/drift.ts";
import { netfilter, socketFor } from "../../agent/kernel/nftables/ruleset.ts";
import { differences } from "../../agent/kernel/reconciler.ts";
import { wirePods } from "../../agent/transport/datapath.ts";
import { type Entry, entriesOf } from "../../api/network-report.ts";
import type { AgentSettings } from "../../config/index.ts";
import type { Desired } from "./node-state.ts";

interface Difference {
  state: string;
  object: string;
}

/** Time for a running agent to catch up with a pod or a node that has just come. */
const SETTLING_MS = 2000;

export const checkKernelState: Check = async ({ settings, desiredNow }) => {
  const first = await compare(settings, await desiredNow());
  if (first.length === 0) return [];
  await pause(SETTLING_MS);
  const earlier = new Set(first.map(({ object }) => object));
  const lasting = (await compare(settings, await desiredNow())).filter(({ object }) => earlier.has(object));
  return Array.from(
    Map.groupBy(lasting, ({ state }) => state),
    ([state, group]) => ({
      problem: `${state}: ${someOf(group.map(({ object }) => object))}`,
      remedy: "a running agent repairs this within seconds; if it does not, its log says what the kernel refuses",
    }),
  );
};

/** An earlier network plugin leaves such routes behind. */
export const checkForeignRoutes: Check = async ({ desired }) => {
  const pooled = AddressSet.of((await desired()).datapath.localNode.pooled);
  const [routes, links] = withNetlink((netlink) => [listRoutes(netlink), listLinks(netlink)] as const);
  const foreign = routes
    .filter(
      ({ protocol, table, destination }) =>
        protocol !== ROUTE_PROTOCOL && table === MAIN_TABLE && pooled.contains(destination),
    )
    .flatMap(({ destination, link }) => {
      const device = links.find(({ index }) => index === link)?.name;
      // The kernel routes the gateway's own address to each link that has it.
      return device?.startsWith(LINK_PREFIX) ? [] : `${destination}${device ? ` by ${device}` : ""}`;
    });
  if (foreign.length === 0) return [];
  const remedy =
    "if an earlier network left them, drain the node and reboot it, since its pods may still use them; if they must stay, add them to the pool's exclude";
  return [{ problem: `routes of another owner lead into a pool: ${someOf(foreign)}`, remedy }];
};

async function compare(settings: AgentSettings, desired: Desired): Promise<Difference[]> {
  const { datapath, attachments } = desired;
  const wiring = [datapath.own, ...datapath.peers, wirePods(attachments, datapath)];
  const changes = withNetlink((netlink) => [
    ...differences(netlink, settings.sysctlDir, wiring),
    ...networkLinks(netlink, desired),
  ]);
  const table = firewallTable(datapath, desired.underlay, hostPortsOf(attachments), settings);
  // Links and routes are worth naming even to a user who may not read nftables.
  const rules = await tableDifferences(table).then(
    (found) => [...found, ...missingTables(desired)],
    (error) => (changes.length > 0 ? [] : Promise.reject(error)),
  );
  return [...changes, ...rules];
}

const joinedNetworks = ({ node }: Desired): Entry[] => entriesOf(node).filter(({ member }) => member);

function networkLinks(netlink: Netlink, desired: Desired): Difference[] {
  const links = new Map(listLinks(netlink).map((link) => [link.name, link]));
  return joinedNetworks(desired).flatMap(({ name, number }) => {
    const link = links.get(tunnelName(number));
    return link?.up
      ? []
      : { state: link ? "down" : "missing", object: `link ${tunnelName(number)} of Network ${name}` };
  });
}

/** What these tables hold depends on every pod of the cluster, so only their presence is checked. */
function missingTables(desired: Desired): Difference[] {
  const wanted = [
    ...(desired.hasPolicies ? [{ name: POLICY_TABLE, purpose: "enforces NetworkPolicy" }] : []),
    ...(joinedNetworks(desired).length > 0 ? [{ name: NETWORKS_TABLE, purpose: "keeps Networks apart" }] : []),
  ];
  return wanted.flatMap(({ name, purpose }) => {
    const state = tableState(netfilter(), inet(name));
    return state === "active" ? [] : { state, object: `table inet ${name} (which ${purpose})` };
  });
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
