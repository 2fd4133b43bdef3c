import type { Condition } from "../../resources/node.ts";
import { nodeAddress } from "../../resources/peer.ts";
import type { Report } from "../../resources/report.ts";
import type { Site } from "../datapath/site.ts";
import type { Decision } from "../leases/decide.ts";

/** What the agent wants its Node to say. A part that is absent is left as it is. */
export interface Standing {
  report?: Report;
  condition?: Condition;
}

export const READY: Condition = { unavailable: false, reason: "PodwireReady", message: "podwire serves pods here" };

type Health = Pick<Report, "probes" | "paths" | "problems">;

export function reportOf({ uplinks, mode }: Site, { report }: Decision, { probes, paths, problems }: Health): Report {
  const health = { probes: probes || undefined, paths, problems: problems?.length ? problems : undefined };
  return { version: 1, addresses: uplinks.map(nodeAddress), mode, ...health, ...report };
}

export function canServePods({ leases }: Decision): boolean {
  return leases.pools.some(({ families, blocks }) =>
    families.every((family) => blocks.some((block) => block.family === family)),
  );
}
