// flannel's own paths, which a node keeps while it is taken over: its VXLAN devices, or a plain route as with host-gw.
// The kernel cannot change a device's VNI or port, so these stay beside podwire's tunnel until the migration ends.

import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import type { Address, Family } from "@podwire/shared/ip";
import { endpointIn, type Flannel } from "../../api/flannel.ts";
import type { Peer } from "../../api/peer.ts";
import { direct } from "./direct.ts";
import { uplinkFor } from "./position.ts";
import type { Path, PeerPart, Position, Transport } from "./transport.ts";
import { fdbEntry, neighbourEntry, nextHopTo } from "./vxlan-link.ts";

/** The kernel's default, which flannel leaves. */
export const FLANNEL_PORT = 8472;

export const flannelDevice = ({ vni = 1 }: Flannel, family: Family): string =>
  family === 4 ? `flannel.${vni}` : `flannel-v6.${vni}`;

/** The address of flannel's device, from which the host talks to other nodes' pods. It comes before the gateway. */
export const deviceAddress = (gateway: Address): Address => gateway.add(-1);

export const flannel: Transport = {
  name: "flannel",
  leadsTo: "flannel's VXLAN to",
  isOverlay: true,
  devices: [],
  isKept: (node) => node.flannel?.backend === "vxlan",

  reach(node, peer, family) {
    const theirs = endpointIn(peer.flannel, family);
    return node.flannel?.backend === "vxlan" && endpointIn(node.flannel, family) && theirs?.mac
      ? theirs.address
      : undefined;
  },

  // It never needs more room than podwire's own tunnel over the same family, and flannel's pods have their MTU already.
  overhead: () => 0,
  mtu: (node, family) => endpointIn(node.flannel, family)?.mtu,
  answersAt: deviceAddress,

  planPeer(node, peer, remotes) {
    const part: Required<Pick<PeerPart, "routes" | "neighbours">> = { routes: [], neighbours: [] };
    for (const { family, via, blocks } of remotes) {
      const mac = endpointIn(peer.flannel, family)?.mac;
      if (!mac || !node.flannel) continue;
      const device = flannelDevice(node.flannel, family);
      for (const destination of blocks) {
        const gateway = nextHopTo(destination, mac);
        part.routes.push({ destination, protocol: ROUTE_PROTOCOL, device, gateway, onlink: family === 4 });
        // flanneld's own next hop is the subnet's first address in IPv6 too.
        for (const hop of [gateway, destination.first]) part.neighbours.push(neighbourEntry(device, hop, mac));
      }
      part.neighbours.push(fdbEntry(device, via, mac));
    }
    return part;
  },

  planNode(node, _families, { vxlanChecksumOffload }) {
    const { flannel: own, gateways } = node;
    if (!own) return {};
    // An operator may have turned it off by hand.
    const checksumOffload = vxlanChecksumOffload ? undefined : false;
    const tunnels = own.endpoints.flatMap(({ address: { family }, mac, mtu = node.tunnelMtu }) => {
      const name = flannelDevice(own, family);
      const vxlan = { vni: own.vni ?? 1, port: own.port ?? FLANNEL_PORT, local: uplinkFor(node, family)?.address };
      // Loose reverse-path filtering: the two ends of a pair do not switch at the same moment.
      const sysctls = { [`ipv4/conf/${name}/rp_filter`]: "2", [`ipv6/conf/${name}/accept_ra`]: "0" };
      return mac ? { name, mac, mtu, vxlan, sysctls, checksumOffload } : [];
    });
    const addresses = gateways.map((gateway) => {
      return { device: flannelDevice(own, gateway.family), address: deviceAddress(gateway) };
    });
    return { tunnels, addresses };
  },

  describe: () => ({ way: "through flannel's tunnel", needs: "flannel's UDP port is open between the nodes" }),
};

/** The path that flanneld would take to a peer, and on which the peer's flanneld counts. */
export function flannelPath(node: Position, peer: Peer, family: Family): Path | undefined {
  const [own, via] = [node.flannel, endpointIn(peer.flannel, family)?.address];
  if (!own || !via || own.backend !== peer.flannel?.backend) return undefined;
  const isOnLink = uplinkFor(node, family)?.prefix.contains(via);
  if (own.backend === "host-gw" || (isOnLink && (own.directRouting || peer.flannel.directRouting))) {
    return { transport: direct, via };
  }
  return flannel.reach(node, peer, family) ? { transport: flannel, via } : undefined;
}
