import { Gauge, type Registry } from "prom-client";
import { FAMILIES, familyKey } from "../api/pool.ts";
import type { Plan } from "./plan/plan.ts";

/**
 * Registers the controller's gauges. Returns the function that sets them from a plan, or clears them when it is not the
 * leader.
 */
export function controllerMetrics(registry: Registry): (plan: Plan | undefined) => void {
  const registers = [registry];
  const labelNames = ["pool", "family", "state"];
  const leader = new Gauge({ name: "podwire_controller_leader", help: "1 on the controller that leads.", registers });
  const unserved = new Gauge({ name: "podwire_nodes_waiting", help: "Nodes that have no usable block.", registers });
  const pools = {
    addresses: new Gauge({ name: "podwire_pool_addresses", help: "Used and free addresses.", labelNames, registers }),
    blocks: new Gauge({ name: "podwire_pool_blocks", help: "Used and free blocks.", labelNames, registers }),
  };
  return (plan) => {
    leader.set(plan ? 1 : 0);
    unserved.set(plan?.unserved ?? 0);
    for (const unit of ["addresses", "blocks"] as const) {
      pools[unit].reset();
      for (const [pool, status] of plan?.statuses ?? []) {
        for (const family of FAMILIES.map(familyKey)) {
          const counts = status[family]?.[unit];
          if (counts)
            for (const state of ["used", "free"] as const)
              pools[unit].set({ pool, family, state }, Number(counts[state]));
        }
      }
    }
  };
}
