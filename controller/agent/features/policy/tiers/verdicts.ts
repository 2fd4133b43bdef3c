// Ordered rules, flattened to one action for each port.
import type { Action, ClusterRule } from "../../../../api/policy/cluster-policy.ts";
import { type NamedPort, type PortRange, PROTOCOLS, resolvePorts } from "../../../../api/ports.ts";
import { ACTION_IDS, type Ids } from "../compile/ids.ts";
import { type PortSet, portSetWith } from "../compile/port-sets.ts";

/** The ports whose action differs from the `rest`. With none, its id is that of the action. */
export interface Verdicts extends PortSet {
  rest: Action;
}

type Exception = PortRange & { value: string };

/** `rules` are those that match the peer, in order. Undefined where they pass everything. */
export function verdictsOf(
  rules: Pick<ClusterRule, "action" | "ports">[],
  declared: NamedPort[] | undefined,
  ids: Ids<Verdicts>,
): Verdicts | undefined {
  const last = rules.findIndex(({ ports }) => !ports);
  const rest = rules[last]?.action ?? "Pass";
  const ranges = (last < 0 ? rules : rules.slice(0, last)).flatMap(({ action, ports = [] }) =>
    resolvePorts(ports, declared).map((range) => ({ ...range, action })),
  );
  const exceptions: Exception[] = [];
  for (const protocol of PROTOCOLS) {
    const own = ranges.filter((range) => range.protocol === protocol);
    const cuts = [...new Set(own.flatMap(({ first, last }) => [first, last + 1]))].sort((a, b) => a - b);
    for (const [index, first] of cuts.entries()) {
      const action = own.find((range) => range.first <= first && first <= range.last)?.action ?? rest;
      if (action === rest) continue;
      const [value, last, open] = [ACTION_IDS[action], (cuts[index + 1] ?? first) - 1, exceptions.at(-1)];
      if (open?.protocol === protocol && open.value === value && open.last === first - 1) open.last = last;
      else exceptions.push({ protocol, first, last, value });
    }
  }
  if (exceptions.length === 0) return rest === "Pass" ? undefined : { ...portSetWith(ACTION_IDS[rest], []), rest };
  return ids.of(JSON.stringify([rest, exceptions]), (id) => ({ ...portSetWith(id, exceptions), rest }));
}
