import type { Flow, Verdict } from "../../../../api/policy/flow.ts";
import type { Sighting } from "./describe.ts";

export const RING_SIZE = 2048;

/** The latest flows. Each verdict has a ring of its own, so that a scan pushes out nothing that an audit has seen. */
export class FlowRing {
  /** The first packets of the flows that have been let go. */
  readonly evicted: Record<Verdict, number> = { denied: 0, audit: 0, allowed: 0 };
  /** Each in the order of its flows' latest packets. */
  readonly #rings: Record<Verdict, Map<string, Flow>> = { denied: new Map(), audit: new Map(), allowed: new Map() };

  /** Gives the flow that the packet now counts in. `time` is in ISO form. */
  add(sighting: Sighting, time: string): Flow {
    const { verdict, direction, from, to, protocol, port, reason, policies, rule, tier, ruleName } = sighting;
    const why = [reason, policies, rule, tier, ruleName];
    const key = [direction, from.address, from.pod, to.address, to.pod, protocol, port, ...why].join(" ");
    const ring = this.#rings[verdict];
    const flow = ring.get(key) ?? { time, since: time, ...sighting, count: 0 };
    flow.time = time;
    flow.count++;
    ring.delete(key);
    ring.set(key, flow);
    for (const [oldest, { count }] of ring) {
      if (ring.size <= RING_SIZE) break;
      ring.delete(oldest);
      this.evicted[verdict] += count;
    }
    return flow;
  }

  list(verdicts: Verdict[]): Flow[] {
    return verdicts.flatMap((verdict) => [...this.#rings[verdict].values()]);
  }
}
