import { Gauge, type Registry } from "prom-client";
import { FAMILIES, familyKey } from "../api/pool.ts";
import type { Decision } from "./ipam/decide.ts";
import { usageIn } from "./ipam/usage.ts";
import type { Datapath } from "./transport/datapath.ts";
import { TRANSPORTS } from "./transport/index.ts";

/** Registers the gauges that are computed at each scrape. */
export function addGauges(registry: Registry, state: () => { datapath?: Datapath; decision?: Decision }): void {
  const registers = [registry];
  new Gauge({
    name: "podwire_node_addresses",
    help: "Used and free addresses in this node's blocks.",
    labelNames: ["pool", "family", "state"],
    registers,
    collect() {
      this.reset();
      for (const [pool, leasedBlocks] of Map.groupBy(state().decision?.leasedBlocks ?? [], ({ block }) => block.pool)) {
        for (const family of FAMILIES) {
          const { total, used, free } = usageIn(leasedBlocks, family);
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
