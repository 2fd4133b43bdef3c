import { messageOf } from "@podwire/shared/system/text";
import { Counter, type Registry } from "prom-client";
import * as z from "zod/mini";
import type { Logger } from "../../daemon/log.ts";
import { DROPS } from "../../policy/compile/chains.ts";
import { POLICY_TABLE } from "../../policy/compile/compile.ts";
import { list } from "../nftables/nft.ts";

const ruleSchema = z.object({
  chain: z.string(),
  expr: z.array(z.object({ counter: z.optional(z.object({ packets: z.number() })) })),
});

/** The kernel counts, and is asked at each scrape while there is a table. */
export function addDropCounter(registry: Registry, log: Logger, hasTable: () => boolean): void {
  new Counter({
    name: "podwire_policy_dropped_packets_total",
    help: "Packets that NetworkPolicy denied, or that came before a new pod's rules did.",
    labelNames: ["direction", "reason"],
    registers: [registry],
    async collect() {
      try {
        const listing = hasTable() ? await list("--terse", "list", "table", "inet", POLICY_TABLE) : undefined;
        const rules = listing?.flatMap(({ rule }) => ruleSchema.safeParse(rule).data ?? []) ?? [];
        this.reset();
        for (const { chain, ...labels } of DROPS) {
          this.inc(labels, rules.find((rule) => rule.chain === chain)?.expr[0]?.counter?.packets ?? 0);
        }
      } catch (error) {
        // The other metrics matter most when nft fails.
        log.warn(`cannot read the drop counters: ${messageOf(error)}`);
      }
    },
  });
}
