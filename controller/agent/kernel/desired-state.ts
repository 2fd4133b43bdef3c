import type { HostEnd } from "@podwire/cni";
import type { Address, Mac } from "@podwire/shared/ip";
import type { Vxlan } from "@podwire/shared/netlink/link";
import type { Neighbour } from "@podwire/shared/netlink/neighbour";
import type { Route } from "@podwire/shared/netlink/route";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Sysctls } from "@podwire/shared/system/sysctl";

export interface Tunnel {
  name: string;
  mtu: number;
  mac: Mac;
  group?: number;
  vxlan: Vxlan;
  checksumOffload: boolean;
  sysctls: Sysctls;
}

/** Kernel objects that should exist. Links go by name, since one that is made again gets a new index. */
export interface DesiredState {
  tunnels?: Tunnel[];
  podLinks?: HostEnd[];
  addresses?: { device: string; address: Address }[];
  neighbours?: (Omit<Neighbour, "link"> & { device: string })[];
  routes?: (Omit<Route, "link"> & { device?: string })[];
  rules?: Rule[];
}
