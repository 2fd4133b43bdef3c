// What should exist in the kernel, as plain data. Links go by name, since one that is made again gets a new index.

import type { HostEnd } from "@podwire/cni";
import type { Address, Family, Mac } from "@podwire/shared/ip";
import type { PortSettings } from "@podwire/shared/netlink/bridge";
import type { Vxlan } from "@podwire/shared/netlink/link";
import type { Neighbour } from "@podwire/shared/netlink/neighbour";
import type { Route } from "@podwire/shared/netlink/route";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { WireguardPeer } from "@podwire/shared/netlink/wireguard";
import type { Sysctls } from "@podwire/shared/system/sysctl";

export interface Tunnel {
  name: string;
  mtu: number;
  mac: Mac;
  group?: number;
  vxlan: Vxlan;
  /** Left as it is, if absent. */
  checksumOffload?: boolean;
  sysctls: Sysctls;
}

export interface WireguardLink {
  name: string;
  mtu: number;
  port: number;
  key: { publicKey: string; privateKey(): Uint8Array };
  sysctls: Sysctls;
}

/** A link that should be up, and perhaps in a group and in a bridge. */
export interface Port extends PortSettings {
  name: string;
  group?: number;
  bridge?: string;
}

export interface DesiredState {
  tunnels?: Tunnel[];
  wireguard?: WireguardLink;
  /** The peers of that link. */
  wireguardPeers?: WireguardPeer[];
  bridges?: { name: string; mac: Mac; sysctls: Sysctls }[];
  ports?: Port[];
  /** Links that must carry nothing: down, in no bridge, and in this group. */
  parked?: { name: string; group: number }[];
  podLinks?: HostEnd[];
  /** Links that answer ARP and NDP for pods behind other links. IPv6 needs an entry for each address. */
  proxies?: { name: string; sysctls: Sysctls; ndp: Address[] }[];
  addresses?: { device: string; address: Address }[];
  neighbours?: (Omit<Neighbour, "link"> & { device: string })[];
  /** A bridge's static FDB entries, each for one of its ports. */
  staticMacs?: { device: string; macs: Mac[] }[];
  routes?: (Omit<Route, "link"> & { device?: string })[];
  rules?: Rule[];
  /** The families that the host must forward. */
  forwarding?: Family[];
}

/** The part of the kernel that one sync owns. What it finds there and does not want, it removes. */
export interface Scope {
  nftablesTable: string;
  ownsDevice(name: string): boolean;
  /** Whether it owns a table's routes and rules, of those that have podwire's protocol. */
  ownsRoutingTable(table: number | undefined): boolean;
}
