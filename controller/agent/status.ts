import type { Condition } from "../api/node.ts";
import { nodeAddress } from "../api/peer.ts";
import type { Report } from "../api/report.ts";
import type { Decision } from "./ipam/decide.ts";
import type { LocalNode } from "./transport/local-node.ts";

/** What the agent wants its Node to say. A part that is absent is left as it is. */
export interface Standing {
  report?: Report;
  condition?: Condition;
}

export const READY: Condition = { unavailable: false, reason: "PodwireReady", message: "podwire serves pods here" };

type Health = Pick<Report, "probes" | "paths" | "problems">;

export function reportOf(
  { uplinks, mode }: LocalNode,
  { report }: Decision,
  { probes, paths, problems }: Health,
): Report {
  const health = { probes: probes || undefined, paths, problems: problems?.length ? problems : undefined };
  return { version: 1, addresses: uplinks.map(nodeAddress), mode, ...health, ...report };
}

export function canServePods({ leases }: Decision): boolean {
  return leases.pools.some(({ families, blocks }) =>
    families.every((family) => blocks.some((block) => block.family === family)),
  );
}
