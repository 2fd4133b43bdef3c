// A VXLAN device and its next hops. The default network has one, and so has each Network.

import { digest } from "@podwire/shared/contracts/digest";
import { type Address, Mac, type Prefix } from "@podwire/shared/ip";
import type { Sysctls } from "@podwire/shared/system/sysctl";
import type { Peer } from "../../api/peer.ts";
import type { DesiredState, Tunnel } from "../kernel/desired-state.ts";
import type { LocalNode } from "./local-node.ts";
import { addressOf, endpointOf } from "./position.ts";
import type { Position, TransportSettings } from "./transport.ts";

/** The MAC of the tunnel at an endpoint. Nothing needs publishing, and a reboot changes nothing. */
export function tunnelMac(endpoint: Address): Mac {
  if (endpoint.family === 4) return Mac.fromBytes(Uint8Array.of(0x0a, 0x5a, ...endpoint.toBytes()));
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(digest(endpoint.toString()));
  return Mac.fromBytes(Uint8Array.of(0x0e, ...bytes.subarray(0, 5)));
}

export type VxlanSettings = Pick<TransportSettings, "vxlanPort" | "vxlanChecksumOffload">;

interface Device {
  name: string;
  vni: number;
  learning?: boolean;
  group?: number;
  sysctls: Sysctls;
}

export function vxlanLink(node: LocalNode, settings: VxlanSettings, { vni, learning, ...rest }: Device): Tunnel {
  return {
    ...rest,
    mtu: node.tunnelMtu,
    mac: tunnelMac(node.endpoint),
    vxlan: { vni, port: settings.vxlanPort, local: node.tunnelSource, learning },
    checksumOffload: settings.vxlanChecksumOffload,
  };
}

/** The gateway of a route through a tunnel to the VTEP with this MAC. A permanent neighbour entry resolves it. */
export const nextHopTo = (destination: Prefix, mac: Mac): Address =>
  destination.family === 4 ? destination.first : mac.linkLocal();

type Entry = NonNullable<DesiredState["neighbours"]>[number];

export function neighbourEntry(device: string, address: Address, mac: Mac): Entry {
  return { table: "neighbour", device, address, mac, permanent: true };
}

export function fdbEntry(device: string, vtep: Address, mac: Mac): Entry {
  return { table: "forwarding", device, address: vtep, mac, permanent: true };
}

/**
 * A peer's allowed VTEPs: where its packets may come from. Two nodes behind one NAT may see each other's own addresses.
 */
export function vtepsOf(peer: Peer, endpoint: Address): Address[] {
  const inside = addressOf(peer, endpoint.family)?.address;
  return inside && !inside.equals(endpoint) ? [endpoint, inside] : [endpoint];
}

/** The peer's VTEP, if the two have a family in common. */
export function vtepOf(node: Position, peer: Peer): Address | undefined {
  const endpoint = endpointOf(node, peer);
  return endpoint?.family === node.tunnelSource.family && !endpoint.equals(node.endpoint) ? endpoint : undefined;
}
