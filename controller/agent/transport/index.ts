// How pods' packets get from node to node. A transport is a file that implements transport.ts, and a line in the list
// below. datapath.ts plans every peer with them, and probe/ proves the direct paths. It imports kernel and below.

import { Address, type Family } from "@podwire/shared/ip";
import type { Peer } from "../../api/peer.ts";
import type { Fault } from "../../api/warning.ts";
import { direct } from "./direct.ts";
import { flannel } from "./flannel.ts";
import { addressClash } from "./position.ts";
import type { Path, Position, Transport } from "./transport.ts";
import { vxlan } from "./vxlan.ts";
import { wireguard } from "./wireguard.ts";

/** Every transport, the best first. */
export const TRANSPORTS: Transport[] = [direct, vxlan, wireguard, flannel];

/** The paths to a peer's pods that addresses and modes allow, the best first, or why there is none. */
export function pathsTo(node: Position, peer: Peer, family: Family): [Path, ...Path[]] | Fault {
  const clash = addressClash(node, peer);
  if (clash) return clash;
  const paths: Path[] = [];
  let fault = { problem: "no transport reaches it", remedy: "correct the nodes' addresses" };
  for (const transport of TRANSPORTS) {
    const via = transport.reach(node, peer, family);
    if (via instanceof Address) paths.push({ transport, via });
    else fault = via ?? fault;
  }
  const [best, ...rest] = paths;
  return best ? [best, ...rest] : fault;
}

/** The path to fall back to, should probes find that the best one does not work. A mode can rule that out. */
export function fallbackOf(node: Position, peer: Peer, [best, next]: [Path, ...Path[]]): Path | undefined {
  return best.transport.isOverlay || node.mode === "direct" || peer.mode === "direct" ? undefined : next;
}
