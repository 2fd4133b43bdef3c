import type { RingPlace } from "../plan/rings.ts";
import type { Match } from "./match.ts";

export interface Answer {
  matches: Match[];
  /** What the address means if the cluster follows the four-ring plan. */
  ring?: RingPlace;
  /** What could not be consulted, or why nothing was found. */
  notes: string[];
}
