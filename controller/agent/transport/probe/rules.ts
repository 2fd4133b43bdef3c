import { DIRECT_PROBE_PORT, ECHO_GROUP, PROBE_GROUP, PROBE_VNI } from "@podwire/shared/contracts/marks";
import { PODS_GROUP, type TablePart } from "../../kernel/nftables/parts.ts";
import type { PeerState } from "../peer.ts";
import type { TransportSettings } from "../transport.ts";
import { ECHO_KINDS, KIND_BIT } from "./message.ts";

/** Hands probes to the agent from the raw hook, ahead of conntrack and of any input chain. */
export function probeRules(peers: PeerState[], { vxlanPort }: TransportSettings): TablePart {
  if (peers.length === 0) return {};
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
        ...ECHO_KINDS.map(
          ({ code, kind, asker }) =>
            `@th,${KIND_BIT},8 == ${code} log group ${ECHO_GROUP[kind === "reply" ? asker : "agent"]} drop`,
        ),
        `counter log group ${PROBE_GROUP} drop`,
      ],
      output: [`${isProbe} jump sent-probe`],
      "sent-probe": atProbePorts("notrack"),
    },
  };
}
