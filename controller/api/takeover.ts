// How far a node is in its takeover from flannel. docs/migrate.md describes each phase.

import * as z from "zod/mini";
import { flannelSchema } from "./flannel.ts";

/**
 * Standby: flannel serves the node, and podwire changes nothing. HandedBack: the same, but podwire still routes the pods
 * that it started. Converted: podwire serves the pods, over flannel's paths. Switched: it takes its own paths to the
 * peers that have switched too. Finished: flannel is gone, but for an address that old connections use.
 */
export const PHASES = ["Standby", "HandedBack", "Converted", "Switched", "Finished"] as const;
export type Phase = (typeof PHASES)[number];

/** The values of the annotation podwire.io/takeover, with the phase that each asks for. */
export const REQUESTS = { flannel: "Converted", switch: "Switched", finish: "Finished" } as const;
export type Request = keyof typeof REQUESTS;

export const MAX_BLOCKERS = 8;

export const takeoverSchema = z.object({
  phase: z.literal(PHASES),
  /** Absent on a node that has joined during the migration, and that flannel has not reached. */
  flannel: z.optional(flannelSchema),
  /** What keeps the node from its next phase. */
  blockers: z.optional(z.array(z.object({ problem: z.string(), remedy: z.string() })).check(z.maxLength(MAX_BLOCKERS))),
});

export type Takeover = z.output<typeof takeoverSchema>;

/** Whether flannel, and not podwire, gets the node's new pods. */
export const standsBy = (phase: Phase | undefined): boolean => phase === "Standby" || phase === "HandedBack";

/** Whether the node sends and takes pods' packets by flannel's paths alone. */
export const needsFlannel = (phase: Phase | undefined): boolean => standsBy(phase) || phase === "Converted";

/** Whether the node could still be flannel's, or have a peer that is. */
export const isMigrating = (phase: Phase | undefined): boolean => phase !== undefined && phase !== "Finished";

export const HELD_BACK =
  "flannel routes only a node's podCIDR, so no other address is given out until podwire migrate flannel --finish";
