// Proof that a direct path passes pods' addresses. prober.ts sends and answers, decide.ts weighs the replies, and
// this file tells the operator.

import type { Netlink } from "@podwire/shared/netlink/socket";
import { Counter } from "prom-client";
import type { NodeProblem, Report } from "../../../api/report.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { Daemon } from "../../../runtime/index.ts";
import type { LocalNode } from "../local-node.ts";
import type { TransportSettings } from "../transport.ts";
import { Prober } from "./prober.ts";
import { pathProblems, summarisePaths } from "./report.ts";

type Settings = TransportSettings & Pick<AgentSettings, "stateDir">;

interface Context extends Pick<Daemon, "log" | "registry"> {
  warn(reason: string, message: string): void;
  wake(): void;
}

export function startProber(settings: Settings, netlink: Netlink, { log, registry, warn, wake }: Context): Prober {
  const moves = new Counter({
    name: "podwire_path_changes_total",
    help: "Paths that probes moved.",
    labelNames: ["to"],
    registers: [registry],
  });
  for (const to of ["direct", "vxlan"]) moves.inc({ to }, 0);
  return new Prober(settings, netlink, {
    changed: wake,
    failed: (message) => warn("CannotProbe", message),
    moved({ peer, address, link, isRouted }, to) {
      moves.inc({ to });
      const between = `between this node and ${peer} (${address})`;
      if (to === "direct") return log.info(`pods' addresses pass ${between}, so the route is now direct`);
      const problem = `pods' addresses stopped passing ${between}, so that traffic now takes the tunnel`;
      const remedy = isRouted
        ? "check that the routers have a route to each block of both nodes"
        : `look for an address filter on the network of ${link}`;
      warn("DirectPathFailed", `${problem}; if that is not meant, ${remedy}`);
    },
  });
}

/** The prober's part of the node's report. */
export function probeReport(
  { pairs, failure }: Prober,
  { mode }: LocalNode,
  settings: Settings,
): Pick<Report, "probes" | "paths"> & { problems: NodeProblem[] } {
  const problems = pathProblems(pairs, mode === "auto" ? failure : undefined, settings);
  return {
    probes: !failure || undefined,
    paths: summarisePaths(pairs),
    problems,
  };
}
