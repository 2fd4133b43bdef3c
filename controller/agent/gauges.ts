import { Gauge, type Registry } from "prom-client";
import { FAMILIES, familyKey } from "../api/pool.ts";
import type { Decision } from "./ipam/decide.ts";
import { usageIn } from "./ipam/usage.ts";
import type { Datapath } from "./transport/datapath.ts";
import { TRANSPORTS } from "./transport/index.ts";

/** Figures that are worked out when they are scraped. */
export function addGauges(registry: Registry, state: () => { datapath?: Datapath; decision?: Decision }): void {
  const registers = [registry];
  new Gauge({
    name: "podwire_node_addresses",
    help: "Used and free addresses in this node's blocks.",
    labelNames: ["pool", "family", "state"],
    registers,
    collect() {
      this.reset();
      for (const [pool, holdings] of Map.groupBy(state().decision?.holdings ?? [], ({ block }) => block.pool)) {
        for (const family of FAMILIES) {
          const { total, used, free } = usageIn(holdings, family);
          if (total === 0n) continue;
          this.set({ pool, family: familyKey(family), state: "used" }, Number(used));
          this.set({ pool, family: familyKey(family), state: "free" }, Number(free));
        }
      }
    },
  });
  new Gauge({
    name: "podwire_node_peers",
    help: "Other nodes, by the transport that reaches them, or none.",
    labelNames: ["path"],
    registers,
    collect() {
      const peers = state().datapath?.peers ?? [];
      for (const each of TRANSPORTS) {
        this.set(
          { path: each.name },
          peers.filter(({ paths }) => paths.some(({ transport }) => transport === each)).length,
        );
      }
      this.set({ path: "none" }, peers.filter(({ faults }) => faults.length > 0).length);
    },
  });
}
