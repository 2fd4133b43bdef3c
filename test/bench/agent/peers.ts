// Made-up nodes. Each has an address and a block of both families, and is reached through the tunnel.
import { Prefix } from "@podwire/shared/ip";
import { blockName } from "../../../controller/api/block.ts";

export const CLUSTER_CIDRS = ["10.128.0.0/9", "fd00:20::/40"];

/** The AddressBlocks of peer number `n`, from 0, as the controller would write them. IPv4 comes first. */
export function blocksOfPeer(n: number) {
  // The pool's first blocks are left to the node that is measured.
  const [high, low, hex] = [(n >> 8) + 1, n & 0xff, (n + 256).toString(16)];
  const since = "2026-01-01T00:00:00.000Z";
  const peer = { addresses: [`172.16.${high}.${low}/16`, `fd00:172::${hex}/64`], mode: "auto", probes: true };
  return [`10.${128 + high}.${low}.0/24`, `fd00:20:0:${hex}::/64`].map((cidr) => ({
    metadata: { name: blockName(Prefix.parse(cidr)) },
    spec: {
      cidr,
      pool: "default",
      node: `peer-${n}`,
      phase: "Active",
      since,
      lease: { id: `lease-${hex}`, since },
      masquerade: true,
      peer,
    },
  }));
}
