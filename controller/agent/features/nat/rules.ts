import type { Family } from "@podwire/shared/ip";
import { bothFamilies, IP, PODS_GROUP, rangeSets, type TablePart } from "../../kernel/nftables/parts.ts";
import type { Exit } from "../../kernel/underlay.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import type { NodeState } from "../index.ts";
import { masqueradeOf } from "./masquerade.ts";

const leaving = (ip: string, v: Family): string =>
  `${ip} saddr @masqueraded${v} ${ip} daddr != @internal${v} ${ip} daddr != @nodes${v}`;

export function natRules({ datapath, underlay, settings }: NodeState): TablePart {
  const { masqueraded, internal } = masqueradeOf(datapath, settings.noMasquerade);
  const localPorts = underlay.localPorts.join("-");
  return {
    sets: { ...rangeSets("masqueraded", masqueraded), ...rangeSets("internal", internal) },
    chains: {
      "nat-postrouting": bothFamilies((ip, v) => `${leaving(ip, v)} goto masquerading`),
      masquerading: masqueradeRules(underlay.exits, localPorts),
      "late-snat": [`oifgroup ${PODS_GROUP} return`, ...hostToServiceRules(datapath.localNode)],
      forward: ["ct state invalid jump invalid"],
      invalid: bothFamilies((ip, v) => `${leaving(ip, v)} counter drop comment "NAT skips invalid packets"`),
      // Drop the host's TCP resets to invalid packets. An invalid packet of a masqueraded connection is not translated,
      // and so reaches the host, which knows no socket.
      "filter-output": [
        `ct state invalid tcp sport ${localPorts} @th,104,8 & 0x4 != 0 counter drop comment "the host must not reset a pod's connection"`,
      ],
    },
  };
}

/**
 * The SNAT rules for egress. Pods leave as the host does: with its route's source address, and from its ephemeral
 * ports, which a stateless filter lets back in.
 */
function masqueradeRules(exits: Exit[], localPorts: string): string[] {
  const ports = `:${localPorts} fully-random`;
  const hasPorts = "meta l4proto { tcp, udp }";
  const asRouted = exits.flatMap(({ link, source, subnets }) => {
    const ip = IP[source.family];
    const match = [`meta oif ${link}`, ...subnets.map((subnet) => `${ip} daddr != ${subnet}`)].join(" ");
    const host = source.family === 6 ? `[${source}]` : source;
    return [`${match} ${hasPorts} snat ${ip} to ${host}${ports}`, `${match} snat ${ip} to ${source} fully-random`];
  });
  return [...asRouted, `${hasPorts} masquerade to ${ports}`, "masquerade fully-random"];
}

/**
 * SNATs the host's connections to a Service's pods to the node's address. The host picks a source by whatever link
 * leads to the Service, and the pod's node may not know that one.
 */
function hostToServiceRules(localNode: LocalNode): string[] {
  return localNode.uplinks.flatMap(({ address }) => {
    const [ip, pooled] = [IP[address.family], `@pooled${address.family}`];
    const match = `ct status dnat ${ip} daddr ${pooled} ${ip} saddr != ${pooled} fib saddr type local`;
    // A node behind NAT is known to the overlay alone, whose own address masquerade takes.
    return localNode.behindNat ? `${match} masquerade` : `${match} ${ip} saddr != ${address} snat ${ip} to ${address}`;
  });
}
