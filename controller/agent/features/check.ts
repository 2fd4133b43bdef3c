import type { Desired } from "../../cli/doctor/node-state.ts";
import type { AgentSettings } from "../../config/index.ts";

export interface Fault {
  problem: string;
  remedy: string;
}

export interface CheckContext {
  settings: AgentSettings;
  /** What the agent should make of this node. Rejects where that cannot be worked out. */
  desired(): Promise<Desired>;
  /** The same, from a new look at the cluster and the node. */
  desiredNow(): Promise<Desired>;
  /** The only peer to probe, if not all. */
  peer: string | undefined;
  /** Tells of something that a check has left out. */
  note(text: string): void;
}

/** A check that throws counts as not run. */
export type Check = (patient: CheckContext) => Fault[] | Promise<Fault[]>;

const MAX_NAMED = 5;

export function someOf(items: unknown[]): string {
  const rest = items.length - MAX_NAMED;
  return items.slice(0, MAX_NAMED).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
