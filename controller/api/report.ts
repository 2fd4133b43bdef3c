// What an agent tells the controller, in an annotation of its own Node: the only object that it may write.

import { addressText, prefixText } from "@podwire/shared/contracts/schemas";
import * as z from "zod/mini";
import { bgpReportSchema } from "./bgp-report.ts";
import { encryptionSchema, MAX_UNPROVEN } from "./encryption.ts";
import { parse } from "./parse.ts";
import { MODES, nodeAddressesSchema } from "./peer.ts";
import { takeoverSchema } from "./takeover.ts";

const LIMIT_CHARACTERS = 128 * 1024;
export const MAX_PATH_EXCEPTIONS = 64;
export const MAX_PROBLEMS = 32;
export const MAX_NAMED_PEERS = 8;
/** How many peers each agent keeps probing. It bounds the probes, and the reports that one dead node causes. */
export const MAX_WATCHED_PEERS = 64;
/** The reasons of problems that lie between two nodes, and so have `peers`. */
export const PATH_REASONS = ["PathDown", "PathNarrow", "PeerAgentSilent"];
const count = z.int().check(z.gte(0));

const problemSchema = z.object({
  reason: z.string(),
  /** The other ends of the paths that have the problem. A list that is full may be incomplete. */
  peers: z.optional(z.array(z.string()).check(z.maxLength(MAX_NAMED_PEERS))),
  problem: z.string(),
  remedy: z.string(),
});

export const reportSchema = z.object({
  version: z.literal(1),
  /** The agent's release. The first release does not say, and reports no problems. */
  release: z.optional(z.string().check(z.maxLength(64))),
  addresses: nodeAddressesSchema,
  mode: z.literal(MODES),
  /** Whether the agent is set to enforce NetworkPolicy. */
  networkPolicy: z.optional(z.boolean()),
  /** Whether the agent answers path probes. */
  probes: z.optional(z.boolean()),
  /**
   * How it reaches the peers that it probes: by the `usual` path, but for those with these addresses. Absent while all
   * are direct, and with no list where there are too many.
   */
  paths: z.optional(
    z.object({
      usual: z.literal(["direct", "vxlan"]),
      except: z.optional(z.array(addressText()).check(z.maxLength(MAX_PATH_EXCEPTIONS))),
    }),
  ),
  encryption: z.optional(encryptionSchema),
  /** The peers that it reaches in clear for want of a first handshake. A list that is full may be incomplete. */
  unproven: z.optional(z.array(z.string()).check(z.maxLength(MAX_UNPROVEN))),
  takeover: z.optional(takeoverSchema),
  /** Present while a BGPPeer selects the node. */
  bgp: z.optional(bgpReportSchema),
  /** What the agent finds wrong with its node, for `podwire status`. */
  problems: z.optional(z.array(problemSchema).check(z.maxLength(MAX_PROBLEMS))),
  /** The blocks that the node holds, with the addresses in use in each. A block that was lost is leased again. */
  blocks: z.array(z.object({ cidr: prefixText(), used: count })),
  /** How many blocks it should have in all, where that is more than it has. */
  want: z.array(z.object({ pool: z.string(), family: z.literal([4, 6]), blocks: count })),
  /** Leases that it has given back, and will never use again. */
  released: z.array(z.string()),
});

export type Report = z.output<typeof reportSchema>;

export type NodeProblem = z.output<typeof problemSchema>;

export function describeProblem({ peers, problem, remedy }: NodeProblem): string {
  const more = peers && peers.length >= MAX_NAMED_PEERS ? " and perhaps more" : "";
  return `${peers ? `between this node and ${peers.join(", ")}${more}, ` : ""}${problem}; ${remedy}`;
}

export function parseReport(text: string): Report {
  if (text.length > LIMIT_CHARACTERS) throw new Error(`it is longer than ${LIMIT_CHARACTERS} characters`);
  return parse(reportSchema, JSON.parse(text));
}
