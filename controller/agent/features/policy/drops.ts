import { messageOf } from "@podwire/shared/system/text";
import { Counter, type Registry } from "prom-client";
import type { Logger } from "../../../runtime/log.ts";
import { OUTCOMES } from "./compile/chains.ts";
import { readCounters } from "./compile/counters.ts";

/** Registers the metric of dropped packets. Each scrape reads the nftables counters, while there is a table. */
export function addDropCounter(registry: Registry, log: Logger, hasTable: () => boolean): void {
  new Counter({
    name: "podwire_policy_dropped_packets_total",
    help: "Packets that NetworkPolicy denied, or that came before a new pod's rules did.",
    labelNames: ["direction", "reason"],
    registers: [registry],
    collect() {
      try {
        const counters = hasTable() ? readCounters() : undefined;
        this.reset();
        for (const { chain, direction, outcome: reason } of OUTCOMES) {
          if (reason === "denied" || reason === "held") this.inc({ direction, reason }, counters?.get(chain) ?? 0);
        }
      } catch (error) {
        // The other metrics matter most when nftables fails.
        log.warn(`cannot read the drop counters: ${messageOf(error)}`);
      }
    },
  });
}
