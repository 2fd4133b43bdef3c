// Software on the node that would undo podwire's work. It is named, and never touched.
import { messageOf } from "@podwire/shared/system/text";
import type { Logger } from "../../../runtime/log.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { pause } from "../../../store/waiting.ts";
import { generation } from "../../kernel/nftables/ruleset.ts";
import type { Warn } from "../../recorder.ts";
import { type ConflictingFirewall, findConflictingFirewalls } from "./conflicting-firewalls.ts";

const BEAT_MS = 3000;

export async function watchRivals(warn: Warn, log: Logger, signal: AbortSignal): Promise<void> {
  // kube-proxy changes the ruleset all day.
  const limiter = new RateLimiter(200);
  let seen: number | undefined;
  let blockers: ConflictingFirewall[] = [];

  async function look(): Promise<void> {
    if (limiter.isDue && generation() !== seen) {
      seen = generation();
      blockers = await limiter.run(findConflictingFirewalls);
    }
    for (const { chain, remedy } of blockers) warn("FirewallBlocks", `${chain} drops pods' packets; ${remedy}`);
  }

  while (!signal.aborted) {
    await pause(BEAT_MS, signal);
    if (!signal.aborted) await look().catch((error) => log.debug(`cannot look for rivals: ${messageOf(error)}`));
  }
}
