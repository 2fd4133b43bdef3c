import { type Address, AddressSet, type Prefix } from "@podwire/shared/ip";
import { flushConnections } from "@podwire/shared/netlink/netfilter";
import { FAMILIES } from "../../../api/pool.ts";
import type { Datapath } from "../../transport/datapath.ts";

/** What a pod in `masqueraded` sends is masqueraded, unless it is for `internal` or for a node. */
export interface Masquerade {
  masqueraded: Prefix[];
  internal: Prefix[];
}

export function masqueradeOf({ localNode, ranges, peers }: Datapath, exempt: Prefix[]): Masquerade {
  const internal = [...localNode.pooled, ...ranges.map(({ cidr }) => cidr), ...exempt];
  for (const { strays } of peers) if (strays.length > 0) internal.push(...strays);
  return { masqueraded: ranges.flatMap(({ cidr, masquerade }) => (masquerade ? cidr : [])), internal };
}

/**
 * Flushes conntrack for connections that began while the SNAT rules were missing. Only a first packet meets those
 * rules, so they would go on leaving with their pod's address. They are unreplied, so nothing is lost.
 */
export function flushUnmasqueraded({ masqueraded, internal }: Masquerade, isNode: (address: Address) => boolean): void {
  const [sources, inside] = [AddressSet.of(masqueraded), AddressSet.of(internal)];
  for (const family of FAMILIES) {
    const ranges = masqueraded.filter((range) => range.family === family);
    if (ranges.length === 0) continue;
    flushConnections(
      { family, hints: ranges.map(leadingBytes), unanswered: true },
      ({ reply, answered }) =>
        !answered && sources.contains(reply.destination) && !inside.contains(reply.source) && !isNode(reply.source),
    );
  }
}

/** The whole bytes that every address of a range starts with. */
export const leadingBytes = ({ first, length }: Prefix): Uint8Array => first.toBytes().slice(0, length >> 3);
