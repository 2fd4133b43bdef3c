import { TRANSPORTS } from "../../agent/transport/index.ts";
import type { Tier } from "../../api/policy/cluster-policy.ts";
import type { Finding } from "../../api/policy/judge.ts";
import { DIRECTIONS, type Direction } from "../../api/policy/rule.ts";
import { describeOrigin } from "../output/cluster-rule.ts";
import { type Cell, formatFields, formatTable, printable, Styled } from "../output/index.ts";
import type { Check, Explanation, Party } from "./explain.ts";
import type { Route } from "./route.ts";
import type { ServiceExplanation } from "./service.ts";

const REASONS: Record<Exclude<Check["reason"], "cluster-rule">, string> = {
  "not-a-pod": "allowed: this end is not a pod",
  "same-pod": "allowed: a pod can always reach itself",
  "own-node": "allowed: a node can always reach its own pods",
  "not-isolated": "allowed: no policy isolates the pod",
  rule: "allowed by",
  "no-rule": "blocked: the pod is isolated, and no rule allows this",
  audit: "allowed, in audit mode: no rule allows this, so it would be blocked",
  "not-enforced": "allowed, since the node is not enforcing policy: no rule allows this",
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
  const rows = DIRECTIONS.toReversed().flatMap((way) => {
    const { policies, clusterRules = [] } = explanation[way];
    const inTier = (wanted: Tier): Cell[][] =>
      clusterRules
        .filter(({ tier }) => tier === wanted)
        .map(({ policy, rule, action }) => [policy, rule, `${action}, in the ${wanted} tier`]);
    return [...inTier("Admin"), ...policies.flatMap((found) => rowsOf(found, way)), ...inTier("Baseline")];
  });
  const table = rows.length > 0 ? ["", ...formatTable(["policy", "rule", "result"], rows)] : [];
  return [...summary, ...table, ...notesAsLines(explanation.notes)];
}

export function serviceAsLines({ allowed, service, protocol, port, onlyOn, endpoints }: ServiceExplanation): string[] {
  const blocked = endpoints.filter((endpoint) => !endpoint.allowed).length;
  const partly = blocked < endpoints.length ? ` for ${blocked} of ${endpoints.length} endpoints` : "";
  const where = onlyOn ? ` on node ${onlyOn}, and its internalTrafficPolicy is Local` : "";
  const refusal = endpoints.length > 0 ? `blocked${partly}` : `refused: the Service has no ready endpoint${where}`;
  const summary = formatFields({
    verdict: allowed ? new Styled("green", "allowed") : new Styled("red", refusal),
    from: endpoints[0] && describeParty(endpoints[0].from),
    to: `Service ${service}`,
    port: `${port}/${protocol}`,
  });
  const rows = endpoints.map(({ to, port, path, egress, ingress }) => [
    `${to.pod ?? to.address}:${port}`,
    describeRoute(path),
    describeCheck(egress, "egress"),
    describeCheck(ingress, "ingress"),
  ]);
  const table = rows.length > 0 ? ["", ...formatTable(["endpoint", "path", "egress", "ingress"], rows)] : [];
  return [...summary, ...table, ...notesAsLines([...new Set(endpoints.flatMap(({ notes }) => notes))])];
}

const notesAsLines = (notes: string[]): string[] =>
  notes.length > 0 ? ["", ...notes.map((note) => printable(`note: ${note}`))] : [];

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
      if (route.throughRouters) return `through the node's gateway, and by BGP to ${route.via}`;
      return `${TRANSPORTS.find(({ name }) => name === route.by)?.leadsTo} ${route.via}`;
  }
}

function describeCheck({ allowed, reason, policies, clusterRules = [] }: Check, direction: Direction): string {
  if (reason === "cluster-rule") {
    return `${allowed ? "allowed" : "blocked"} by the ${clusterRules.slice(-1).map(describeOrigin)}`;
  }
  const deciding = policies.find(({ rules }) => rules.includes("allows"));
  if (!deciding) return REASONS[reason];
  return `${REASONS[reason]} ${deciding.policy}, spec.${direction}[${deciding.rules.indexOf("allows")}]`;
}

function rowsOf({ policy, problem, rules }: Finding, direction: Direction): Cell[][] {
  if (problem) return [[policy, `spec.${direction}`, new Styled("red", `invalid, so it allows nothing: ${problem}`)]];
  if (rules.length === 0) return [[policy, `spec.${direction}`, "has no rule"]];
  return rules.map((result, index) => [policy, `spec.${direction}[${index}]`, RESULTS[result]]);
}
