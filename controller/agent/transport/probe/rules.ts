import { DIRECT_PROBE_PORT, PROBE_GROUP, PROBE_VNI } from "@podwire/shared/contracts/marks";
import { PODS_GROUP, type TablePart } from "../../kernel/nftables/parts.ts";
import type { PeerState } from "../peer.ts";
import type { TransportSettings } from "../transport.ts";
/** Hands probes to the agent from the raw hook, ahead of conntrack and of any input chain. */
export function probeRules(peers: PeerState[], { vxlanPort }: TransportSettings): TablePart {
  if (!peers.some(({ adjacencies }) => adjacencies.some(({ probe }) => probe))) return {};
  const isProbe = `@th,96,32 == ${PROBE_VNI << 8} meta l4proto udp`;
  const atProbePorts = (action: string): string[] =>
    [DIRECT_PROBE_PORT, vxlanPort].map((port) => `udp dport ${port} ${action}`);
  return {
    chains: {
      // Any datagram may have those four bytes, so only its port makes it a probe.
      prerouting: [`${isProbe} jump maybe-probe`],
      "maybe-probe": atProbePorts("goto probe"),
      probe: [
        `iifgroup ${PODS_GROUP} counter drop comment "probes come only from agents"`,
        `counter log group ${PROBE_GROUP} drop`,
      ],
      output: [`${isProbe} jump sent-probe`],
      "sent-probe": atProbePorts("notrack"),
    },
  };
}
