import { TRANSPORTS } from "../../agent/transport/index.ts";
import type { Finding } from "../../api/policy/judge.ts";
import { DIRECTIONS, type Direction } from "../../api/policy/network-policy.ts";
import { type Cell, formatFields, formatTable, Styled } from "../output/index.ts";
import type { Check, Explanation, Party } from "./explain.ts";
import type { Route } from "./route.ts";

const REASONS: Record<Check["reason"], string> = {
  "not-a-pod": "allowed: this end is not a pod",
  "same-pod": "allowed: a pod can always reach itself",
  "own-node": "allowed: a node can always reach its own pods",
  "not-isolated": "allowed: no policy isolates the pod",
  rule: "allowed by",
  "no-rule": "blocked: the pod is isolated, and no rule allows this",
};

const RESULTS = { allows: "allows it", "other-peers": "names other peers", "other-ports": "names other ports" };

export function explanationAsLines(explanation: Explanation): string[] {
  const { allowed, from, to, protocol, port, path } = explanation;
  const summary = formatFields({
    verdict: allowed ? new Styled("green", "allowed") : new Styled("red", "blocked"),
    from: describeParty(from),
    to: describeParty(to),
    port: `${port}/${protocol}`,
    path: describeRoute(path),
    egress: describeCheck(explanation.egress, "egress"),
    ingress: describeCheck(explanation.ingress, "ingress"),
  });
  const rows = DIRECTIONS.toReversed().flatMap((way) =>
    explanation[way].policies.flatMap((found) => rowsOf(found, way)),
  );
  return rows.length > 0 ? [...summary, "", ...formatTable(["policy", "rule", "result"], rows)] : summary;
}

function describeParty({ address, pod, node }: Party): string {
  if (pod) return `${address}, pod ${pod}${node ? ` on node ${node}` : ""}`;
  return `${address}, ${node ? `node ${node}` : "which no pod or node has"}`;
}

function describeRoute(route: Route): string {
  switch (route.by) {
    case "self":
      return "within the pod";
    case "local":
      return "within the node";
    case "outside":
      return "over the node's own network";
    case "none":
      return `none: ${route.reason}`;
    default:
      return `${TRANSPORTS.find(({ name }) => name === route.by)?.leadsTo} ${route.via}`;
  }
}

function describeCheck({ reason, policies }: Check, direction: Direction): string {
  const deciding = policies.find(({ rules }) => rules.includes("allows"));
  if (!deciding) return REASONS[reason];
  return `${REASONS[reason]} ${deciding.policy}, spec.${direction}[${deciding.rules.indexOf("allows")}]`;
}

function rowsOf({ policy, problem, rules }: Finding, direction: Direction): Cell[][] {
  if (problem) return [[policy, `spec.${direction}`, new Styled("red", `invalid, so it allows nothing: ${problem}`)]];
  if (rules.length === 0) return [[policy, `spec.${direction}`, "has no rule"]];
  return rules.map((result, index) => [policy, `spec.${direction}[${index}]`, RESULTS[result]]);
}
