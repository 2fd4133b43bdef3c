// What an agent tells `podwire flows`: the connections that policy has judged on its node.

import { openSync } from "node:fs";
import * as z from "zod/mini";
import { TIERS } from "./cluster-policy.ts";
import { DIRECTIONS } from "./rule.ts";

/** "audit" would have been denied, had the namespace not been in audit mode. */
export const VERDICTS = ["denied", "audit", "allowed"] as const;
export type Verdict = (typeof VERDICTS)[number];

const count = z.int().check(z.gte(0));
const party = z.object({
  address: z.string(),
  /** NAMESPACE/NAME. */
  pod: z.optional(z.string()),
  labels: z.optional(z.record(z.string(), z.string())),
});

/** Like connections, which differ only in their source port. */
const flowSchema = z.object({
  /** When the latest began, and the first. */
  time: z.iso.datetime(),
  since: z.iso.datetime(),
  verdict: z.literal(VERDICTS),
  direction: z.literal(DIRECTIONS),
  from: party,
  to: party,
  /** Such as TCP or ICMP, or the number of one that has no name here. */
  protocol: z.string(),
  port: z.optional(count),
  /** Of first packets, so each retry of a denied connection counts. */
  count,
  /**
   * With "unknown-peer", no rule allows it and the node knew of no selected pod at that address. With "pending", the
   * kernel's rules were not yet those of the policies.
   */
  reason: z.literal(["rule", "not-isolated", "no-rule", "unknown-peer", "pending"]),
  /** The policy whose rule decides, or else those that isolate the pod. */
  policies: z.array(z.string()),
  /** That rule, such as "spec.ingress[0]". */
  rule: z.optional(z.string()),
  /** These two only for a rule of a ClusterNetworkPolicy. */
  tier: z.optional(z.literal(TIERS)),
  ruleName: z.optional(z.string()),
});

/** One line of the agent's answer. The first has all that it remembers, and later ones what has changed. */
export const flowBatchSchema = z.object({
  version: z.literal(1),
  node: z.string(),
  flows: z.array(flowSchema),
  /** First packets that are in no flow, since the kernel's rate limit left them out or the ring has let them go. */
  leftOut: z.record(z.enum(VERDICTS), count),
  /** Why it may be incomplete in another way. */
  note: z.optional(z.string()),
});

export type Flow = z.output<typeof flowSchema>;
export type FlowBatch = z.output<typeof flowBatchSchema>;

export const flowRequestSchema = z.object({
  verdicts: z.array(z.literal(VERDICTS)),
  follow: z.boolean(),
  /** Asks the agent to record allowed connections for a while, also outside audit mode. */
  recordAllowed: z.boolean(),
});

export type FlowRequest = z.output<typeof flowRequestSchema>;

/** How long a stream may be silent before the agent sends an empty batch. */
export const HEARTBEAT_MS = 10_000;

/** The agent's socket, in the state directory. Only root can open it. */
export const FLOWS_SOCKET = "flows.sock";

/** A path to the socket by way of a descriptor, which the caller closes. A socket's path has 107 bytes at most. */
export function openSocketPath(stateDir: string): { path: string; fd: number } {
  const fd = openSync(stateDir, "r");
  return { path: `/proc/self/fd/${fd}/${FLOWS_SOCKET}`, fd };
}
