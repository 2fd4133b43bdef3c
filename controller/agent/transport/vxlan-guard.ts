// What keeps all but peers out of a tunnel. VXLAN has no authentication, and its socket listens on every address.

import type { Family } from "@podwire/shared/ip";
import { addressSets, bothFamilies, type TablePart } from "../kernel/nftables/parts.ts";

interface Guard extends TablePart {
  chains: Record<string, string[]> & Record<"prerouting" | "postrouting", string[]>;
}

/** `outer` matches the tunnel's outer packets. `afterDnat` is a base chain that sees them once DNAT is done. */
export function tunnelGuard(
  outer: string,
  vteps: (family: Family) => string[],
  afterDnat: "after-dnat" | "input",
): Guard {
  return {
    sets: addressSets("vteps", vteps),
    chains: {
      prerouting: [`${outer} goto from-tunnel`],
      "from-tunnel": [
        ...bothFamilies((ip, v) => `${ip} saddr @vteps${v} notrack accept`),
        // Local, broadcast, multicast and anycast packets all reach the socket. Others are only passing.
        'fib daddr type != unicast counter drop comment "tunnel packets come only from peers"',
      ],
      [afterDnat]: [`${outer} ct status dnat counter drop comment "no Service may speak to a tunnel"`],
      // Untracked packets are never translated, whatever mark kube-proxy left on the inner one.
      output: [`${outer} notrack`],
      postrouting: [
        `${outer} ct state != untracked fib saddr type local counter drop comment "no pod may speak as this node's tunnel"`,
      ],
    },
  };
}
