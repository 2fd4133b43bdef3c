import type { Flow, FlowBatch } from "../../api/policy/flow.ts";
import { describeOrigin } from "../output/cluster-rule.ts";
import { type Cell, formatTable, printable, Styled } from "../output/index.ts";

export type NodeFlow = Flow & { node: string };

const HEADING = ["time", "verdict", "direction", "from", "to", "port", "count", "node", "why"];
const COLOURS = { denied: "red", audit: "yellow", allowed: "green" } as const;
/** A stream cannot know its widest cell, so these keep most of its lines aligned. */
const STREAM_WIDTHS = [20, 7, 9, 28, 28, 12, 5, 12];

/** As `-o json` has it. Labels serve only `--suggest`. */
export function publicFlow({ time, since, node, from, to, ...rest }: NodeFlow): NodeFlow {
  return {
    time,
    since,
    node,
    from: { address: from.address, pod: from.pod },
    to: { address: to.address, pod: to.pod },
    ...rest,
  };
}

export const flowsAsLines = (flows: NodeFlow[]): string[] =>
  flows.length > 0 ? formatTable(HEADING, flows.map(cellsOf)) : ["no such flow"];

const streamLine = (cells: Cell[]): string =>
  cells
    .map((cell, i) => printable(String(cell instanceof Styled ? cell.value : cell)).padEnd(STREAM_WIDTHS[i] ?? 0))
    .join("  ");

export const STREAM_HEADING = streamLine(HEADING).toUpperCase();

export const flowAsLine = (flow: NodeFlow): string => streamLine(cellsOf(flow));

export function leftOutNote(
  { node, leftOut }: Pick<FlowBatch, "node" | "leftOut">,
  verdicts: Flow["verdict"][],
): string[] {
  const counts = verdicts.flatMap((verdict) => (leftOut[verdict] > 0 ? `${leftOut[verdict]} ${verdict}` : []));
  return counts.length > 0
    ? [`node ${node} left out ${counts.join(" and ")} packets, which came too fast or too long ago`]
    : [];
}

function cellsOf(flow: NodeFlow): Cell[] {
  const { time, verdict, direction, from, to, protocol, port, count, node } = flow;
  const ends = [from, to].map(({ pod, address }) => pod ?? address);
  // Pods' names do not tell a connection in one family from its like in the other.
  const family = from.pod && to.pod && from.address.includes(":") ? " v6" : "";
  const where = `${port === undefined ? "" : `${port}/`}${protocol}${family}`;
  return [
    time.replace(/\.\d+Z$/, "Z"),
    new Styled(COLOURS[verdict], verdict),
    direction,
    ...ends,
    where,
    count,
    node,
    whyOf(flow),
  ];
}

function whyOf({ reason, policies, rule = "", tier, ruleName }: Flow): string {
  if (tier) return describeOrigin({ tier, policy: String(policies[0]), rule, ruleName });
  const noRule =
    policies.length > 0 ? `no rule of ${policies.join(", ")}` : "its policies allow nothing; see the pod's Events";
  const texts = {
    rule: `${policies[0]}, ${rule}`,
    "not-isolated": "no policy isolates the pod",
    "no-rule": noRule,
    "unknown-peer": `${noRule}; the node knew of no selected pod at that address`,
    pending: "the node's rules were not up to date yet, or the pod's status listed no address",
  };
  return texts[reason];
}
