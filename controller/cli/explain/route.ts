import type { Address } from "@podwire/shared/ip";
import { isBehindNat, type Place as Position, pathTo } from "../../agent/transport/index.ts";
import type { Block } from "../../api/block.ts";
import type { Peer } from "../../api/peer.ts";
import type { Place } from "./ends.ts";
import type { World } from "./world.ts";

/** How the first packet travels. */
export type Route =
  { by: "self" | "local" | "outside" } | { by: "direct" | "vxlan"; via: Address } | { by: "none"; reason: string };

export function routeOf({ blocks, paths }: World, from: Place, to: Place): Route {
  if (from.pod && from.pod === to.pod) return { by: "self" };
  if (!from.node || !to.node) return { by: "outside" };
  if (from.node === to.node) return { by: "local" };
  const [source, destination] = [peerOf(blocks, from), peerOf(blocks, to)];
  if (!source || !destination) {
    const { node, address } = source ? to : from;
    return { by: "none", reason: `node ${node} leases no block with ${address}; see podwire status` };
  }
  const localNode = localNodeOf(source);
  const path = localNode && pathTo(localNode, destination, to.address.family);
  if (!path) return { by: "none", reason: `node ${from.node} has no address; see podwire status` };
  if (path.by === "none") return { by: "none", reason: `node ${to.node} cannot be reached: ${path.reason}` };
  if (path.by === "vxlan") return { by: "vxlan", via: path.endpoint };
  const { usual = "direct", except = [] } = paths.get(from.node) ?? {};
  const isTunnelled = (usual === "vxlan") !== except.some((address) => address.equals(path.gateway));
  // A peer that answers no probes is routed to directly.
  if (isTunnelled && path.fallback && destination.probes) return { by: "vxlan", via: path.fallback };
  return { by: "direct", via: path.gateway };
}

function peerOf(blocks: Block[], { node, pod, address }: Place): Peer | undefined {
  return blocks.find((block) => block.node === node && block.peer && (!pod || block.cidr.contains(address)))?.peer;
}

/** What a node's agent makes of its own place, from what it has published. */
function localNodeOf(peer: Peer): Position | undefined {
  const uplinks = peer.addresses
    .map(({ address, prefix }) => ({ address, prefix, link: "", mtu: 0 }))
    .sort((a, b) => a.address.family - b.address.family);
  const outer = uplinks.find(({ address }) => address.family === peer.endpoint?.family) ?? uplinks[0];
  if (!outer) return undefined;
  const endpoint = peer.endpoint ?? outer.address;
  return {
    mode: peer.mode ?? "auto",
    uplinks,
    tunnelSource: outer.address,
    endpoint,
    behindNat: isBehindNat(peer),
  };
}
