import type { AgentSettings } from "../../settings/settings.ts";
import type { Desired } from "./desired.ts";

export interface Fault {
  problem: string;
  remedy: string;
}

export interface Patient {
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
export type Check = (patient: Patient) => Fault[] | Promise<Fault[]>;

const MOST_NAMED = 5;

export function someOf(items: unknown[]): string {
  const rest = items.length - MOST_NAMED;
  return items.slice(0, MOST_NAMED).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
