// Raises an Event for each firewall that drops pods' packets. The agent never changes such a firewall.

import { messageOf } from "@podwire/shared/system/text";
import { detailsOf } from "../../../runtime/log.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { pause } from "../../../store/waiting.ts";
import { generation } from "../../kernel/nftables/ruleset.ts";
import type { AgentContext } from "../index.ts";
import { type ConflictingFirewall, findConflictingFirewalls } from "./conflicting-firewalls.ts";
import { type PodTraffic, remedyFor } from "./firewall-remedies.ts";

const RESYNC_MS = 3000;

export async function watchFirewalls(
  { warn, log, settings: { vxlanPort } }: AgentContext,
  pooled: () => PodTraffic["pooled"],
  signal: AbortSignal,
): Promise<void> {
  // Rate-limits the check, since kube-proxy changes the ruleset all day.
  const limiter = new RateLimiter(200);
  let seen: number | undefined;
  let firewalls: ConflictingFirewall[] = [];

  async function check(): Promise<void> {
    if (limiter.isDue && generation() !== seen) {
      seen = generation();
      firewalls = await limiter.run(findConflictingFirewalls);
    }
    for (const { chain, tool } of firewalls) {
      warn("FirewallBlocks", `${chain} drops pods' packets; ${remedyFor(tool, { pooled: pooled(), vxlanPort })}`);
    }
  }

  while (!signal.aborted) {
    await pause(RESYNC_MS, signal);
    if (!signal.aborted)
      await check().catch((error) =>
        log.debug(detailsOf(error), `cannot check for conflicting firewalls: ${messageOf(error)}`),
      );
  }
}
