import { PODS } from "../../../../api/index.ts";
import type { Pod } from "../../../../api/pod.ts";
import { ownersOf } from "../../../../api/pod-addresses.ts";
import type { NamespaceLabels } from "../../../../api/policy/match.ts";
import { DIRECTIONS, type Direction, NETWORK_POLICIES } from "../../../../api/policy/network-policy.ts";
import { PROTOCOLS, type Protocol } from "../../../../api/ports.ts";
import { type Warning, warning } from "../../../../api/warning.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { CHAINS, portRangesOf } from "./chains.ts";
import { type Grants, grantsOf, MAX_ELEMENTS, type PortSet } from "./grants.ts";
import { Ids } from "./ids.ts";
import type { Subject } from "./subjects.ts";

export const POLICY_TABLE = "podwire-policy";

/** The table that enforces the subjects' policies on one node, and the pod that it takes each address for. */
export function compile(
  subjects: Subject[],
  remotePods: Iterable<Pod>,
  labelsOf: NamespaceLabels,
): { table: Table; warnings: Warning[]; owners: Map<string, Pod> } {
  const owners = ownersOf(remotePods);
  // The plugin's record of an address is there before the pod's status, and is never stale.
  for (const { link, pod } of subjects) {
    for (const address of link.addresses) {
      if (pod) owners.set(address.toString(), pod);
      else owners.delete(address.toString());
    }
  }
  const ids = new Ids();
  const linksThat = (fits: (subject: Subject) => boolean | undefined): Table["sets"][string] => ({
    declaration: "type ifname",
    elements: subjects.filter(fits).map(({ link }) => `"${link.name}"`),
  });
  const sets: Table["sets"] = {
    audited: linksThat(({ isAudited }) => isAudited),
    recorded: linksThat(({ isRecorded }) => isRecorded),
    hairpins: {
      declaration: "type ifname . ifname",
      elements: subjects.map(({ link }) => `"${link.name}" . "${link.name}"`),
    },
  };
  const portSets = new Map<string, PortSet>();
  const warnings = brokenPolicies(subjects);
  for (const direction of DIRECTIONS) {
    const grants = grantsOf(subjects, direction, { owners, labelsOf }, ids);
    Object.assign(sets, setsOf(direction, subjects, grants));
    for (const grant of grants.granted.values()) for (const [id, portSet] of grant.portSets) portSets.set(id, portSet);
    const message = `its ${direction} rules need more than ${MAX_ELEMENTS} nftables elements or have too many overlapping ipBlocks, so all ${direction} is denied; simplify the policies that select it`;
    for (const { pod } of grants.refused) if (pod) warnings.push(warning(PODS, pod, "PoliciesTooLarge", message));
  }
  const table = { name: POLICY_TABLE, sets: { ...sets, ...portsOf(portSets.values()) }, chains: CHAINS };
  return { table, warnings, owners };
}

function setsOf(direction: Direction, subjects: Subject[], { pods, ranges, granted }: Grants): Table["sets"] {
  const links = subjects.map(
    ({ link, policies }) => `"${link.name}" : goto ${direction}_${policies[direction] ? "isolated" : "passed"}`,
  );
  const grants = [...granted].flatMap(([{ link }, { ports }]) =>
    [...ports].map(([peerClass, portSet]) => `"${link.name}" . ${peerClass} : ${portSet}`),
  );
  return {
    [`${direction}_links`]: { declaration: "type ifname : verdict", elements: links },
    [`${direction}_pods4`]: { declaration: "type ipv4_addr : classid", elements: pods[4] },
    [`${direction}_pods6`]: { declaration: "type ipv6_addr : classid", elements: pods[6] },
    [`${direction}_ranges4`]: { declaration: "type ipv4_addr : classid; flags interval", elements: ranges[4] },
    [`${direction}_ranges6`]: { declaration: "type ipv6_addr : classid; flags interval", elements: ranges[6] },
    [`${direction}_grants`]: { declaration: "type ifname . classid : classid", elements: grants },
  };
}

/**
 * The sets of allowed ports. Single ports are kept apart from ranges, because only a set without intervals is a hash
 * table.
 */
function portsOf(portSets: Iterable<PortSet>): Table["sets"] {
  const singles: string[] = [];
  const spans: Record<Protocol, string[]> = { TCP: [], UDP: [], SCTP: [] };
  for (const { id, ranges } of portSets) {
    for (const { protocol, first, last } of ranges) {
      if (first === last) singles.push(`${id} . ${protocol.toLowerCase()} . ${first}`);
      else spans[protocol].push(`${id} . ${first}-${last}`);
    }
  }
  const declaration = "type classid . inet_service; flags interval";
  return {
    ports: { declaration: "type classid . inet_proto . inet_service", elements: singles },
    ...Object.fromEntries(PROTOCOLS.map((name) => [portRangesOf(name), { declaration, elements: spans[name] }])),
  };
}

/**
 * Warnings for invalid policies. Only for those that isolate a pod of this node, so that not every agent reports each.
 */
function brokenPolicies(subjects: Subject[]): Warning[] {
  const applied = new Set(subjects.flatMap(({ policies }) => DIRECTIONS.flatMap((way) => policies[way] ?? [])));
  return [...applied]
    .filter(({ problem }) => problem)
    .map((policy) => {
      const message = `the policy isolates its pods and allows nothing until this is corrected: ${policy.problem}`;
      return warning(NETWORK_POLICIES, policy, "InvalidPolicy", message);
    });
}
