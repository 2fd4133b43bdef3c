// What keeps all but peers out of a tunnel. VXLAN has no authentication, and its socket listens on every address.
import type { Table } from "../kernel/nftables/compile/source.ts";

/** The rules that a table puts in its base chains, and the chain that they need. */
interface TunnelGuard {
  /** At priority raw. */
  prerouting: string;
  output: string;
  /** After destination NAT. */
  translated: string;
  /** After source NAT. */
  postrouting: string;
  chains: Table["chains"];
}

/** `outer` matches the tunnel's outer packets. The table has the peers' addresses in the sets vteps4 and vteps6. */
export function tunnelGuard(outer: string): TunnelGuard {
  return {
    prerouting: `${outer} goto from-tunnel`,
    // Untracked packets are never translated, whatever mark kube-proxy left on the inner one.
    output: `${outer} notrack`,
    translated: `${outer} ct status dnat counter drop comment "no Service may speak to a tunnel"`,
    postrouting: `${outer} ct state != untracked fib saddr type local counter drop comment "no pod may speak as this node's tunnel"`,
    chains: {
      "from-tunnel": {
        rules: [
          "ip saddr @vteps4 notrack accept",
          "ip6 saddr @vteps6 notrack accept",
          // Local, broadcast, multicast and anycast packets all reach the socket. Others are only passing.
          'fib daddr type != unicast counter drop comment "tunnel packets come only from peers"',
        ],
      },
    },
  };
}
