// What the node says of a session: in its report, as a problem, and in metrics.

import { BGP_REASON, type SessionReport } from "../../../api/bgp-report.ts";
import type { NodeProblem } from "../../../api/report.ts";
import type { Fault } from "../../../api/warning.ts";
import type { PlannedSession } from "./plan.ts";
import type { Cause, SessionState } from "./speaker/contract.ts";

export interface Outcome {
  peer: string;
  router?: string;
  established?: SessionState["established"];
  error?: Fault & { cause: Cause };
}

function remedyFor(cause: Cause, { spec, settings, lacksMultihop }: PlannedSession): string {
  const way = `check that its BGP daemon runs, and that TCP port ${spec.port} is open from ${settings?.source}`;
  switch (cause) {
    case "wrong AS":
      return "make spec.asn and spec.localAsn agree with the router";
    case "refused":
      return `check that its BGP daemon runs, and has ${settings?.source} as a neighbour`;
    case "no answer":
      return lacksMultihop ? "it is on none of this node's links, so set spec.multihop" : way;
    case "wrong password":
      return `give both ends the same password, and if they have it, ${way}`;
    case "no password":
      return "use a kernel with CONFIG_TCP_MD5SIG, outside FIPS mode";
    default:
      return "read the router's log, and compare its settings with the BGPPeer";
  }
}

/** `noPassword` says why a session that needs a password has none. */
export function outcomeOf(
  session: PlannedSession,
  state: SessionState | undefined,
  noPassword: Fault | undefined,
): Outcome {
  const named = { peer: session.peer, router: session.router?.toString() };
  if (session.fault) return { ...named, error: { cause: "misconfigured", ...session.fault } };
  if (noPassword) return { ...named, error: { cause: "no password", ...noPassword } };
  const { established, failure } = state ?? {};
  return { ...named, established, error: failure && { ...failure, remedy: remedyFor(failure.cause, session) } };
}

export function reportOf({ peer, router, established, error }: Outcome): SessionReport {
  if (established) {
    const { families, hasGracefulRestart } = established;
    return { peer, router, state: "Established", families, gracefulRestart: hasGracefulRestart };
  }
  return { peer, router, state: error ? "Down" : "Connecting", lastError: error?.cause };
}

export function problemOf({ peer, router, error }: Outcome): NodeProblem[] {
  if (!error) return [];
  const session = `the session of BGPPeer ${peer}${router ? ` with ${router}` : ""}`;
  return [
    { reason: BGP_REASON, problem: `${session} is down (${error.cause}): ${error.problem}`, remedy: error.remedy },
  ];
}
