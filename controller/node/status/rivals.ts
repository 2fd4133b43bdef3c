// Software on the node that would undo podwire's work. It is named, and never touched.
import { messageOf } from "@podwire/shared/system/text";
import type { Logger } from "../../daemon/log.ts";
import { pause } from "../../store/waiting.ts";
import { type Blocker, findBlockers } from "../firewall/blockers.ts";
import { generation } from "../nftables/ruleset.ts";
import { Pace } from "../pace.ts";
import type { Warn } from "./journal.ts";

const BEAT_MS = 3000;

export async function watchRivals(warn: Warn, log: Logger, signal: AbortSignal): Promise<void> {
  // kube-proxy changes the ruleset all day.
  const pace = new Pace(200);
  let seen: number | undefined;
  let blockers: Blocker[] = [];

  async function look(): Promise<void> {
    if (pace.isDue && generation() !== seen) {
      seen = generation();
      blockers = await pace.run(findBlockers);
    }
    for (const { chain, remedy } of blockers) warn("FirewallBlocks", `${chain} drops pods' packets; ${remedy}`);
  }

  while (!signal.aborted) {
    await pause(BEAT_MS, signal);
    if (!signal.aborted) await look().catch((error) => log.debug(`cannot look for rivals: ${messageOf(error)}`));
  }
}
