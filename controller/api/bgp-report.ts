// What a node says of its BGP sessions.

import * as z from "zod/mini";

export const MAX_SESSIONS = 16;
/** The reason of the problems that sessions have. */
export const BGP_REASON = "BGPSessionFailing";

const text = z.string().check(z.maxLength(253));
export const familiesSchema = z.array(z.literal([4, 6])).check(z.maxLength(2));

const sessionSchema = z.object({
  peer: text,
  /** Absent where the node has no gateway. */
  router: z.optional(text),
  state: z.literal(["Connecting", "Established", "Down"]),
  /** Those that both ends carry. */
  families: z.optional(familiesSchema),
  /** Whether the router offers to keep the routes while the agent restarts. */
  gracefulRestart: z.optional(z.boolean()),
  /** Why it is down, in a few words. The node's problems say more. */
  lastError: z.optional(text),
});

export const bgpReportSchema = z.object({
  sessions: z.array(sessionSchema).check(z.maxLength(MAX_SESSIONS)),
  /** The families in which it announces all its blocks, and has a gateway to send to others'. */
  routed: familiesSchema,
});

export type SessionReport = z.output<typeof sessionSchema>;
export type BgpReport = z.output<typeof bgpReportSchema>;
