// An agent with no fast path removes that of an earlier one.
import { existsSync, rmSync } from "node:fs";
import { RESET_MARK } from "@podwire/shared/contracts/marks";
import { flushMarked } from "@podwire/shared/netlink/netfilter";
import { tableRef, tableState } from "@podwire/shared/netlink/nftables";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { removalOf } from "../../kernel/nftables/plan.ts";
import { netfilter, socketFor } from "../../kernel/nftables/ruleset.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { hostOf, uninstall } from "./host.ts";
import { TABLE } from "./rules.ts";

export const REASON = "FastPathFailing";

/** Costs one netlink message where there is nothing to remove. */
export async function removeLeftovers({ settings, attachments }: NodeState): Promise<void> {
  const hasTable = tableState(netfilter(), tableRef(TABLE)) !== "missing";
  // The table goes first, since only the filters take its mark off.
  if (hasTable) await socketFor(TABLE).commit(removalOf(TABLE));
  withNetlink((netlink) => {
    const host = hostOf(netlink, settings);
    const pods = attachments.flatMap(({ addresses }) => addresses);
    if (!hasTable && !existsSync(host.file)) return;
    uninstall(host, pods);
    flushMarked(netfilter(), RESET_MARK);
    rmSync(host.file, { force: true });
  });
}

/** Tries after each reconcile, until it has succeeded once. */
export function remover({ report }: AgentContext): FeatureRunner {
  let isDue = true;
  return {
    applied(state) {
      if (!isDue) return;
      isDue = false;
      removeLeftovers(state).then(
        () => report([REASON], []),
        (error) => {
          isDue = true;
          const problem = `the fast path is turned off, and cannot be removed: ${messageOf(error)}`;
          report([REASON], [{ reason: REASON, problem, remedy: "remove that cause, and the agent tries again" }]);
        },
      );
    },
  };
}
