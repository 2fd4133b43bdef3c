import { Gauge, type Registry } from "prom-client";
import type { Outcome } from "./outcome.ts";

export function addBgpMetrics(registry: Registry, node: string, outcomes: () => Outcome[]): void {
  new Gauge({
    name: "podwire_bgp_session_up",
    help: "Whether a BGP session is established. The label last_error says why not.",
    labelNames: ["node", "peer", "router", "last_error"],
    registers: [registry],
    collect() {
      this.reset();
      for (const { peer, router = "", established, error } of outcomes())
        this.set({ node, peer, router, last_error: error?.cause ?? "" }, established ? 1 : 0);
    },
  });
  new Gauge({
    name: "podwire_bgp_announced_prefixes",
    help: "Prefixes that the node announces to a BGPPeer.",
    labelNames: ["peer"],
    registers: [registry],
    collect() {
      this.reset();
      for (const { peer, established } of outcomes()) this.set({ peer }, established?.announced ?? 0);
    },
  });
}
