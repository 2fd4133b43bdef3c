// Lists of ports, as elements. Single ports are kept apart from ranges, because only a set without intervals is a hash
// table.
import type { Rule } from "../../../../api/policy/rule.ts";
import {
  mergePorts,
  type NamedPort,
  type PortRange,
  PROTOCOLS,
  type Protocol,
  resolvePorts,
} from "../../../../api/ports.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { EVERY_PORT, type Ids } from "./ids.ts";

export interface PortSet {
  id: string;
  /** How many elements it has. */
  size: number;
  singles: string[];
  spans: Record<Protocol, string[]>;
}

/**
 * The name of a protocol's set of port ranges. Each protocol has its own, so that a saved ruleset loads again. With the
 * protocol in an interval's key, nft 1.0.6 asks for a byte swap of that one byte, which Linux 7.3 refuses.
 */
export const portRangesOf = (protocol: Protocol, stem = "port"): string => `${protocol.toLowerCase()}_${stem}_ranges`;

/** A range with a `value` is an element of a map. */
export function portSetWith(id: string, ranges: (PortRange & { value?: string })[]): PortSet {
  const set: PortSet = { id, size: ranges.length, singles: [], spans: { TCP: [], UDP: [], SCTP: [] } };
  for (const { protocol, first, last, value } of ranges) {
    const tail = value ? ` : ${value}` : "";
    if (first === last) set.singles.push(`${id} . ${protocol.toLowerCase()} . ${first}${tail}`);
    else set.spans[protocol].push(`${id} . ${first}-${last}${tail}`);
  }
  return set;
}

const ALL_PORTS = portSetWith(EVERY_PORT, []);

/** The ports that the rules allow. Undefined where they name only ports that the destination does not declare. */
export function portSetOf(rules: Rule[], declared: NamedPort[] | undefined, ids: Ids<PortSet>): PortSet | undefined {
  if (rules.some(({ ports }) => !ports)) return ALL_PORTS;
  const ranges = mergePorts(rules.flatMap(({ ports = [] }) => resolvePorts(ports, declared)));
  const meaning = ranges.map(({ protocol, first, last }) => `${protocol}${first}-${last}`).join();
  return ranges.length > 0 ? ids.of(meaning, (id) => portSetWith(id, ranges)) : undefined;
}

/** The sets STEMs and PROTOCOL_STEM_ranges. With a `valueType` they are maps. */
export function setsOfPorts(portSets: PortSet[], stem = "port", valueType?: string): Table["sets"] {
  const value = valueType ? ` : ${valueType}` : "";
  const declaration = `type classid . inet_service${value}; flags interval`;
  return {
    [`${stem}s`]: {
      declaration: `type classid . inet_proto . inet_service${value}`,
      elements: portSets.flatMap(({ singles }) => singles),
    },
    ...Object.fromEntries(
      PROTOCOLS.map((name) => [
        portRangesOf(name, stem),
        { declaration, elements: portSets.flatMap(({ spans }) => spans[name]) },
      ]),
    ),
  };
}
