import { inet, listTableRules } from "@podwire/shared/netlink/nftables";
import { messageOf } from "@podwire/shared/system/text";
import { Counter, type Registry } from "prom-client";
import type { Logger } from "../../../runtime/log.ts";
import { netfilter } from "../../kernel/nftables/ruleset.ts";
import { DROPS } from "./compile/chains.ts";
import { POLICY_TABLE } from "./compile/compile.ts";

/** Registers the metric of dropped packets. Each scrape reads the nftables counters, while there is a table. */
export function addDropCounter(registry: Registry, log: Logger, hasTable: () => boolean): void {
  new Counter({
    name: "podwire_policy_dropped_packets_total",
    help: "Packets that NetworkPolicy denied, or that came before a new pod's rules did.",
    labelNames: ["direction", "reason"],
    registers: [registry],
    collect() {
      try {
        const rules = hasTable() ? listTableRules(netfilter(), inet(POLICY_TABLE), (rule) => rule) : [];
        this.reset();
        for (const { chain, ...labels } of DROPS) {
          this.inc(labels, Number(rules.find((rule) => rule.chain === chain)?.expressions[0]?.packets ?? 0));
        }
      } catch (error) {
        // The other metrics matter most when nftables fails.
        log.warn(`cannot read the drop counters: ${messageOf(error)}`);
      }
    },
  });
}
