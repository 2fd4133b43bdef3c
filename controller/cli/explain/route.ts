import { Address } from "@podwire/shared/ip";
import { NO_KEY, wireguardEndpoint } from "../../agent/transport/encrypted-peer.ts";
import { flannelPath } from "../../agent/transport/flannel.ts";
import { fallbackOf, pathsTo } from "../../agent/transport/index.ts";
import { isBehindNat, sharesLink } from "../../agent/transport/position.ts";
import type { Position, TransportName } from "../../agent/transport/transport.ts";
import type { Block } from "../../api/block.ts";
import { type End, protectionOf } from "../../api/encryption.ts";
import type { Peer } from "../../api/peer.ts";
import { needsFlannel } from "../../api/takeover.ts";
import { describeFault, type Fault } from "../../api/warning.ts";
import type { Place } from "./ends.ts";
import type { PolicySnapshot } from "./snapshot.ts";

/** How the first packet travels. */
export type Route =
  | { by: "self" | "local" | "outside" }
  | { by: TransportName; via: Address; throughRouters?: true }
  | { by: "none"; reason: string };

export function routeOf(snapshot: PolicySnapshot, from: Place, to: Place): Route {
  const { blocks, reports } = snapshot;
  if (from.pod && from.pod === to.pod) return { by: "self" };
  if (!from.node || !to.node) return { by: "outside" };
  if (from.node === to.node) return { by: "local" };
  const [source, destination] = [peerOf(blocks, from), peerOf(blocks, to)];
  if (!source || !destination) {
    const { node, address } = source ? to : from;
    return { by: "none", reason: `node ${node} leases no block with ${address}; see podwire status` };
  }
  const localNode = positionOf(source);
  if (!localNode) return { by: "none", reason: `node ${from.node} has no address; see podwire status` };
  const encrypted = encryptedRoute(
    snapshot,
    localNode,
    { ...source, name: from.node },
    { ...destination, name: to.node },
  );
  if (encrypted) return encrypted;
  const inherited = flannelPath(localNode, destination, to.address.family);
  if (inherited && [source, destination].some(({ takeover }) => !takeover || needsFlannel(takeover))) {
    return { by: inherited.transport.name, via: inherited.via };
  }
  const possible = pathsTo(localNode, destination, to.address.family);
  if (!Array.isArray(possible))
    return { by: "none", reason: `node ${to.node} cannot be reached: ${describeFault(possible)}` };
  const [best] = possible;
  const { usual = best.transport.name, except = [] } = reports?.get(from.node)?.paths ?? {};
  const isBestInUse = (usual === best.transport.name) !== except.some((address) => address.equals(best.via));
  // A peer that answers no probes keeps the best path.
  const { transport, via } =
    (!isBestInUse && destination.probes && fallbackOf(localNode, destination, possible)) || best;
  const isRouted = !transport.isOverlay && !sharesLink(localNode, destination, via.family);
  return { by: transport.name, via, throughRouters: isRouted || undefined };
}

type Named = Peer & { name: string };

/** Undefined for a pair that talks in clear. */
function encryptedRoute(
  { reports, requiresEncryption }: PolicySnapshot,
  node: Position,
  a: Named,
  b: Named,
): Route | undefined {
  const endOf = (peer: Named): End => ({ ...peer, unproven: reports?.get(peer.name)?.unproven });
  const protection = protectionOf(endOf(a), endOf(b), requiresEncryption);
  if (protection === "clear") return undefined;
  const none = ({ name }: Named, fault: Fault): Route => ({
    by: "none",
    reason: `node ${name} cannot be reached: ${describeFault(fault)}`,
  });
  if (protection === "blocked") return none(b.encryption?.key ? a : b, NO_KEY);
  const silence = (one: Named, other: Named): Fault | undefined =>
    reports
      ?.get(one.name)
      ?.problems?.find(({ reason, peers }) => reason === "NoHandshake" && peers?.includes(other.name));
  const via = silence(a, b) ?? silence(b, a) ?? wireguardEndpoint(node, b);
  return via instanceof Address ? { by: "wireguard", via } : none(b, via);
}

function peerOf(blocks: Block[], { node, pod, address }: Place): Peer | undefined {
  return blocks.find((block) => block.node === node && block.peer && (!pod || block.cidr.contains(address)))?.peer;
}

/** What a node's agent makes of its own place, from what it has published. */
function positionOf(peer: Peer): Position | undefined {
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
    routed: peer.routed,
    flannel: peer.flannel,
  };
}
